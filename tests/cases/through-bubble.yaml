# A vortex bubble of the quadratic volume-preserving map.
map:
  variables: [x, y, z]
  parameters: {eps: 0.05, mu: -2.4}
  free: [mu]
  equations:
    z': z - eps + mu*y + x^2 + x*y/2 + y^2/2
    y': y + z'
    x': x + y
through: {x: -0.2023911058936088, y: 0.11736480580874631, z: 0.4998990399358031}
