# A streak of the ABC map with B = ε².
map: {name: abc, parameters: {B: eps^2}}
omega: {farey: ll}
epsilon: {stop: 0.1496}
