# A spire of the ABC map with B = 2ε, near θ = (0.25, 0.5).
map: {name: abc}
omega: {farey: llrrl}
epsilon: {stop: 0.0314}
