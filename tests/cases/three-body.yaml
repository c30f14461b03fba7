# The planar circular restricted three-body problem, in the rotating frame: an orbit round the larger body.
flow:
  variables: [x, y, px, py]
  parameters: {mu: 0.001, energy: -1.8}
  definitions:
    r1: sqrt((x + mu)^2 + y^2)
    r2: sqrt((x - 1 + mu)^2 + y^2)
  hamiltonian: (px^2 + py^2)/2 + y*px - x*py - (1 - mu)/r1 - mu/r2
through: {x: 0.36, y: 0, px: 0}
epsilon: {parameter: mu, stop: 0.005}
grid: {n_max: 256}
