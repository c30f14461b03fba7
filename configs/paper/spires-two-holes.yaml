# Two symmetric maxima that the paper finds on distinct orbits.
map: {name: standard-vp}
omega: {farey: llrrrl}
epsilon: {stop: 0.031}
