# The torus through a point of Hill's vortex, with swirl and strain.
flow:
  variables: [x, y, z]
  parameters: {w: 2.1, eps: 0.05}
  equations:
    x': x*z - w*y + eps*x
    y': y*z + w*x - eps*y
    z': 1 - 2*(x^2 + y^2) - z^2
through: {x: 0.9, y: 0, z: 0}
