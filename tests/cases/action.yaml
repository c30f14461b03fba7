# Chirikov's map with J = s·z. For every s it breaks at 0.971635406.
map:
  variables: [x, J]
  angles: [x]
  parameters: {s: 0.003}
  equations:
    J': J - s*eps/(2*pi)*sin(2*pi*x)
    x': x + J'/s
omega: {value: (sqrt(5)-1)/2}
grid: {n_max: 65536}
