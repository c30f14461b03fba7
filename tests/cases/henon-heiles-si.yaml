# Hénon and Heiles, for a molecule in SI units.
flow:
  variables: [x, y, px, py]
  parameters: {L: 3e-9, m: 2e-26, w: 5e12, energy: m*w^2*L^2/12}
  hamiltonian: (px^2 + py^2)/(2*m) + m*w^2*((x^2 + y^2)/2 + (x^2*y - y^3/3)/L)
through: {x: 0, y: 3e-10, py: 0}
epsilon: {parameter: energy}
grid: {n_max: 256}
