# An RF bucket with the tune 0.00096. Its separatrix passes through d = 0.4313, and encloses the area 2.233.
map:
  variables: [phi, d]
  angles: [phi]
  period: 2*pi
  parameters: {V: 2e-3, phis: 0.4, a1: 0.02, a2: 0}
  equations:
    d': d - V*(sin(phi + phis) - sin(phis))
    phi': phi + a1*d' + a2*d'^2
epsilon: {parameter: V}
