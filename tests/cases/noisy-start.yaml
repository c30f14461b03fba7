# The Kepler map, started well away from J = 0. Its circle breaks at 0.004673.
map:
  variables: [x, w]
  angles: [x]
  parameters: {J: 0.003}
  equations:
    w': w + J*sin(2*pi*x)
    x': x + w'^(-3/2)
omega: {continued_fraction: [6, 2, (1)]}
epsilon: {parameter: J, width: 1e-3}
grid: {n_max: 16384}
