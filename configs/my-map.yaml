# A map written out in the spec, with angles in radians and a parameter of its own.
map:
  variables: [x, y, z]             # d angles and one action
  angles: [x, y]
  period: 2π
  parameters: {β: 0.3, γ: π*(sqrt(5)-1)}
  free: [δ]                        # solved for, so that ω stays fixed; there must be d - 1
  definitions:
    kick(u): sin(u) + sin(2u)/10
  equations:                       # a line may use another's primed value
    z': z - K*(kick(x) + kick(y))
    x': x + z' + γ
    y': y + β*z'^2 - δ
omega:
  farey: ll                        # in turns for each iterate, whatever the period
epsilon:
  parameter: K                     # continue in K, from 0
grid:
  n_max: 512
