# Every orbit has the period 2π, and stays within r = 2.
flow:
  variables: [x, y, px, py]
  parameters: {energy: -0.5}
  hamiltonian: (px^2 + py^2)/2 - 1/sqrt(x^2 + y^2)
through: {x: 1, y: 0, px: 0}
epsilon: {parameter: energy}
