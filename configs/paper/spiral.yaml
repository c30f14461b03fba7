# The spiral-mean torus of the standard map by the paper's method: its figures of the torus, the spectrum,
# the periodic orbits and the pole.
map: {name: standard-vp}
omega: {farey: ll}
method: paper
