# The ABC map with C = 0, which the paper describes but does not draw.
map: {name: abc, parameters: {B: eps, C: 0}}
omega: {farey: ll}
