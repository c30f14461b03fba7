# The two ABC tori that the paper draws: B = ε² at 0.02, and B = 2ε at 0.01.
map: {name: abc}
omega: {farey: ll}
epsilon: {stop: 0.02, include: [0.01]}
sweep:
  map.parameters.B: [2*eps, eps^2]
