# Chirikov's map with its kick in other units. It breaks at 0.971635406e-8.
map:
  variables: [x, z]
  angles: [x]
  equations:
    z': z - 1e8*eps/(2*pi)*sin(2*pi*x)
    x': x + z'
omega: {value: (sqrt(5)-1)/2}
grid: {n_max: 16384}
