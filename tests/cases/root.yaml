# The same map for every s, so sup S is 1.206822.
map:
  variables: [x, y]
  angles: [x]
  parameters: {s: 1e-9}
  unknowns:
    u: {equation: u/s - 0.6*sin(u/s) = 2*pi*x, guess: 2*pi*x*s}
  equations:
    y': y + eps*sin(u/s)/(2*pi)
    x': x + y'
omega: {value: (sqrt(5)-1)/2}
epsilon: {stop: 0.2}
