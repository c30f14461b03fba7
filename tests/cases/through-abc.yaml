# A vortex tube of the ABC flow, far from any integrable case.
flow:
  variables: [x, y, z]
  angles: [x, y, z]
  period: 2*pi
  parameters: {A: 1, B: sqrt(2/3), C: sqrt(1/3)}
  equations:
    x': A*sin(z) + C*cos(y)
    y': B*sin(x) + A*cos(z)
    z': C*sin(y) + B*cos(x)
through: {x: 2.3, y: 0, z: 0}
epsilon: {parameter: C}
