# The quadratic volume-preserving map, with no free parameter. Its second frequency is slow.
map:
  variables: [x, y, z]
  parameters: {e: 0.05, mu: -2.4}
  equations:
    x': x + y
    y': y + z - e + mu*y + x^2 + 0.5*x*y + 0.5*y^2
    z': z - e + mu*y + x^2 + 0.5*x*y + 0.5*y^2
through: {x: 0, y: 0.13, z: 0}
epsilon: {parameter: e, stop: 0.05}
