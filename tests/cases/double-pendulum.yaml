# The double pendulum with equal masses and lengths, in SI units.
flow:
  variables: [a, b, pa, pb]
  angles: [a, b]
  period: 2*pi
  parameters: {m: 0.1, l: 0.25, g: 9.81}
  hamiltonian: (pa^2 + 2*pb^2 - 2*pa*pb*cos(a - b))/(2*m*l^2*(1 + sin(a - b)^2)) + m*g*l*(3 - 2*cos(a) - cos(b))
through: {a: 0.3, b: 0.1, pa: 0, pb: 0}
epsilon: {parameter: energy}
grid: {n_max: 256}
