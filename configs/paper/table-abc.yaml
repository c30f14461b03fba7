# The paper's second table: the same 16 tori in the ABC map, for two choices of B.
map: {name: abc}
method: paper
keep: 1
sweep:
  map.parameters.B: [2*eps, eps^2]
  omega.farey: {level: 6}
