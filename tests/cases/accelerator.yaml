# An island of the standard map that gains 2π in p at each iterate.
map:
  variables: [x, p]
  angles: [x]
  period: 2*pi
  parameters: {K: 6.5}
  equations: {p': p + K*sin(x), x': x + p'}
epsilon: {parameter: K}
through: {x: 1.9, p: 0}
grid: {n_max: 2048}
