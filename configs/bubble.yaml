# The vortex bubble of the quadratic volume-preserving map, between the saddle-foci (±√eps, 0, 0).
map:
  variables: [x, y, z]
  parameters: {eps: 0.1, mu: -2.4, b: 0.5, c: 0.5}
  free: [mu]                       # only `continue` changes it, to keep the frequencies of its torus
  equations:
    z': z - eps + mu*y + x^2 + b*x*y + c*y^2
    y': y + z'
    x': x + y
through: {x: 0, y: 0.3, z: 0}      # a point in the vortex ring
