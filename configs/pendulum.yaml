# A pendulum in a second wave, from its Hamiltonian: a periodically forced flow.
flow:
  variables: [x, p]
  angles: [x]
  period: 2*pi
  time: {t: 2*pi}
  hamiltonian: p^2/2 + eps*(cos(x) + cos(x - t))
omega: {value: (sqrt(5)-1)/2}
