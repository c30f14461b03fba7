# The tori with this ratio are at r = 0.974 and r = −0.774. The guess asks for the first.
flow:
  variables: [u, v, r]
  angles: [u, v]
  period: 2*pi
  equations:
    r': eps*sin(2*u - v)
    u': 1 - (r - 0.1)^2/2
    v': 1
  start: {r: 1}
omega: {value: [(sqrt(5)-1)/2, 1]}
epsilon: {stop: 0}
