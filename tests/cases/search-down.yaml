# The Fermi map. Within 3:4 the last circle has ω = 3.38197, and breaks near M = 74.
map:
  variables: [psi, u]
  angles: [psi]
  period: 2*pi
  parameters: {M: 100}
  equations:
    u': abs(u + sin(psi))
    psi': psi + 2*pi*M/u'
epsilon: {parameter: M, direction: down}
grid: {n_max: 16384}
