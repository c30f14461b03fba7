# The spiral-mean torus of the ABC map, which is not reversible.
map:
  name: abc
  parameters: {B: 2*eps, C: eps}   # a parameter may be a formula in eps; A is solved for
omega:
  farey: ll
