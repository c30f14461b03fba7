# Spires that lie on one orbit.
map: {name: standard-vp}
omega: {farey: llrrl}
epsilon: {stop: 0.0168}
