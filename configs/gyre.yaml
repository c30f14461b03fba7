# The torus through a point of the double gyre, a model of mixing.
flow:
  variables: [x, y]
  time: {t: 10}
  parameters: {A: 0.1, eps: 0.02}
  definitions:
    s: eps*sin(2*pi*t/10)
  hamiltonian: -A*sin(pi*(s*x^2 + (1 - 2*s)*x))*sin(pi*y)
through: {x: 0.5, y: 0.3, t: 0}
