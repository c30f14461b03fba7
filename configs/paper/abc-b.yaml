# ε_cr of the spiral-mean torus in the ABC map, against b in B = bε.
map:
  name: abc
  parameters: {B: b*eps, b: 1}
omega: {farey: ll}
grid: {n_max: 512}
keep: 1
sweep:
  map.parameters.b: {from: 0.25, to: 4, count: 16}
