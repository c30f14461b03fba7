# The piecewise-linear standard map. A grid point lies on its kink.
map:
  variables: [x, y]
  angles: [x]
  definitions:
    g(u): asin(sin(2*pi*u))/(2*pi)
  equations:
    y': y + k*g(x)
    x': x + y'
omega: {value: (sqrt(5)-1)/2}
epsilon: {parameter: k}
grid: {n_max: 16384}
