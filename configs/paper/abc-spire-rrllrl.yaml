# A spire of the ABC map with B = 2ε, near θ = (0.75, 0).
map: {name: abc}
omega: {farey: rrllrl}
epsilon: {stop: 0.0157}
