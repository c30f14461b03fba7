# The Bickley jet with two waves, in the frame of the first.
flow:
  variables: [x, y]
  angles: [x]
  period: 2*pi
  time: {t: 2*pi}
  free: [U]
  parameters: {c: 0.3}
  hamiltonian: U*tanh(y) - c*y + eps*sech(y)^2*(cos(x) + cos(2*x + t))
omega: {value: (sqrt(5)-1)/2, shearless: true}
grid: {n_max: 128}
