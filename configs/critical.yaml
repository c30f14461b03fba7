# The critical function of the standard volume-preserving map: ε_cr to 1% for the 256 Farey paths of level 10.
map:
  name: standard-vp
epsilon:
  width: 1.0e-2                    # orbits bracket each case
grid:
  n_max: 512
keep: 1
sweep:
  omega.farey: {level: 10}
