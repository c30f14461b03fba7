# A torus of the steady ABC flow.
flow:
  name: abc-flow
  parameters: {B: 2*eps, C: eps}
omega:
  farey: ll
epsilon:
  stop: 0.05                       # remove this to go on towards breakup
