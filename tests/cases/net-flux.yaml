# Chirikov's map with the net flux c, which leaves it no rotational circles.
map:
  variables: [x, z]
  angles: [x]
  parameters: {c: 0.01}
  equations:
    z': z - eps*sin(2*pi*x)/(2*pi) + c
    x': x + z'
omega: {value: (sqrt(5)-1)/2}
grid: {n_max: 2048}
