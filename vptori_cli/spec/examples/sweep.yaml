# ε_cr of the standard volume-preserving map over four Farey paths and three values of b.
map:
  name: standard-vp
grid:
  n_max: 256
keep: last                         # only the last few tori keep their coefficients
sweep:                             # every combination is one case
  omega.farey: {level: 4}          # or a list, such as [ll, llrl, rrl]
  map.parameters.b: [0.5, 1, 2]    # or {from: 0.5, to: 2, count: 16}
