# Newton's convergence from the integrable torus in a single step, with both solvability variants.
map: {name: standard-vp}
omega: {farey: ll}
method: paper
sweep:
  solver.solvability: [2x2, 6x6]
  epsilon: [{step: 0.001, stop: 0.001}, {step: 0.01, stop: 0.01}]
