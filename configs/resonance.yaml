# The tube of the resonance ω₁ = 1 in the standard volume-preserving map, for `circle` and `manifolds`.
map:
  name: standard-vp
  parameters: {eps: 0.02, delta: 0.05, b: 0.7, c: 0.4}
through: {x1: 0.1, x2: 0, z: 0.38}   # a point in the tube
