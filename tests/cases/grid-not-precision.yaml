# A kicked top, reduced by hand. Its circle is very uneven, but the limit is the grid. It breaks at 2.133.
map:
  variables: [phi, X]
  angles: [phi]
  period: 2*pi
  parameters: {k: 2}
  definitions:
    s: sqrt(1 - X^2)
    Y: s*cos(phi)
    Z: s*sin(phi)
    Y1: -Z*sin(k*X) + Y*cos(k*X)
  equations:
    X': Z*cos(k*X) + Y*sin(k*X)
    phi': phi + atan2(-X*cos(phi) - Y1*sin(phi), Y1*cos(phi) - X*sin(phi))
epsilon: {parameter: k, width: 1e-3}
through: {phi: 0.5, X: 0}
grid: {n_max: 16384}
