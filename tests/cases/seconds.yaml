# The `pendulum` example with a drive of 1 MHz, in seconds. It breaks at 0.02759.
flow:
  variables: [x, p]
  angles: [x]
  period: 2*pi
  parameters: {w: 2*pi*1e6}
  time: {t: 1e-6}
  hamiltonian: w*(p^2/2 + eps*(cos(x) + cos(x - w*t)))
omega: {value: (sqrt(5)-1)/2}
grid: {n_max: 256}
