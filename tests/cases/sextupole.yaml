# A ring with one sextupole. Orbits are lost from x = 0.0258.
map:
  variables: [x, p]
  parameters: {nu: 0.283, k2: 25}
  definitions: {c: cos(2*pi*nu), s: sin(2*pi*nu), pk: p + k2*x^2}
  equations:
    x': c*x + s*pk
    p': -s*x + c*pk
epsilon: {parameter: k2}
