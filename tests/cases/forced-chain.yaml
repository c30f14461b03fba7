# A chain of two islands between the two waves of the forced pendulum.
flow:
  variables: [x, p]
  angles: [x]
  period: 2*pi
  time: {t: 2*pi}
  hamiltonian: p^2/2 + eps*(cos(x) + cos(x - t))
epsilon: {start: 0.03, stop: 0.03002}
through: {x: 2.9, p: 0.5}
grid: {n_max: 256}
