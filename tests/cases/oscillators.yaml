# Two uncoupled oscillators, whose tori have no twist and fill the energy level up to y = 1.
flow:
  variables: [x, y, px, py]
  parameters: {energy: 1}
  hamiltonian: (px^2 + py^2)/2 + (x^2 + 2*y^2)/2
through: {x: 0, y: 0.1, py: 0}
epsilon: {parameter: energy}
