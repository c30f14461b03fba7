# A pulse that is narrow in time. By leapfrog, ω is 0.659131 from p = 3.9 and 0.415242 from p = 2.4, at eps = 0.5.
flow:
  variables: [x, p]
  angles: [x]
  period: 2*pi
  time: {t: 1}
  parameters: {k: 200000}
  hamiltonian: p^2/2 + eps*cos(x)*exp(k*(cos(2*pi*(t - 0.3)) - 1))*sqrt(2*pi*k)
through: {x: 0, p: 3.9, t: 0}
