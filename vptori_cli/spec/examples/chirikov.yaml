# The golden circle of Chirikov's standard map, which breaks at 0.971635406.
map:
  name: chirikov
omega:
  continued_fraction: [0, (1)]     # the same as `value: (sqrt(5)-1)/2`
epsilon:
  include: [0.9]
