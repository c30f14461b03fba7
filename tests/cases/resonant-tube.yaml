# The quadratic map. Near y = 0.505 its orbits lie in the resonance 4*ω1 - 5*ω2 = 1.
map:
  variables: [x, y, z]
  free: [mu]
  parameters: {a: 1, b: 0.5, c: 0.5, mu: -2.4, eps: 0.1}
  equations:
    x': x + y
    y': y + z'
    z': z - eps + mu*y + a*x^2 + b*x*y + c*y^2
