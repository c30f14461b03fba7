# A streak along ω at 0.0099, which has broken up by 0.0118.
map: {name: standard-vp}
omega: {farey: llrl}
epsilon: {stop: 0.0118, include: [0.0099]}
