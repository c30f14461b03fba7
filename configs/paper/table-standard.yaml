# The paper's first table: the 16 tori of level 6 in the standard map, by its own method.
map: {name: standard-vp}
method: paper
keep: 1
sweep:
  omega.farey: {level: 6}
