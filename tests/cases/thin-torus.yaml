# An orbit close to the plane of a Miyamoto-Nagai disc. Its energy varies so little near the torus that the round-off
# of the energy limits the residual.
flow:
  variables: [R, z, pR, pz]
  parameters: {a: 0.5, b: 0.1, Lz: 0.8}
  hamiltonian: (pR^2 + pz^2)/2 + Lz^2/(2*R^2) - 1/sqrt(R^2 + (a + sqrt(z^2 + b^2))^2)
through: {R: 1.02, z: 0, pR: 0, pz: 1e-3}
epsilon: {parameter: b, stop: 0.1}
