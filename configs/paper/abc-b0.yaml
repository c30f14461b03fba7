# The ABC map with B = 0, where y and z decouple from x.
map: {name: abc, parameters: {B: 0}}
omega: {farey: ll}
epsilon: {stop: 0.2344}
