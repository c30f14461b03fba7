# A star in a flattened logarithmic potential. Its vertical oscillation is far larger than its radial one.
flow:
  variables: [R, z, pR, pz]
  parameters: {energy: -0.8, Lz: 0.2, q: 0.9}
  hamiltonian: (pR^2 + pz^2)/2 + Lz^2/(2*R^2) + log(R^2 + z^2/q^2)/2
through: {R: 0.25, z: 0, pR: 0}
epsilon: {parameter: energy, stop: -0.8}
