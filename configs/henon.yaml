# A circle about the elliptic point of Hénon's area-preserving map, whose variables are not angles.
map:
  variables: [q, p]
  definitions:
    turn: 2π*(0.383 + eps)          # the rotation at the fixed point; the circle grows as it moves away from ω
    kicked: p - q^2
  equations:
    q': q*cos(turn) - kicked*sin(turn)
    p': q*sin(turn) + kicked*cos(turn)
  start:                           # a rough circle; Newton's method finds its size and shape
    q: 0.2*cos(2π*theta1)
    p: 0.2*sin(2π*theta1)
omega:
  continued_fraction: [0, 2, (1)]
