# A torus of Hénon and Heiles's Hamiltonian, followed in the energy until it breaks.
flow:
  variables: [x, y, px, py]
  parameters: {energy: 1/12}
  hamiltonian: (px^2 + py^2)/2 + (x^2 + y^2)/2 + x^2*y - y^3/3
through: {x: 0, y: 0.1, py: 0}      # px is left to the energy
epsilon: {parameter: energy}        # the ratio of the two frequencies is held
grid: {n_max: 256}
