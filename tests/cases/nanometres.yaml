# A linear lattice with one sextupole. For every s, |ω| is 0.3102649408.
map:
  variables: [q, p]
  parameters: {s: 1e-9}
  definitions:
    mu: 2*pi*(0.31 + eps)
    k: p + q^2/s
  equations:
    q': q*cos(mu) + k*sin(mu)
    p': -q*sin(mu) + k*cos(mu)
through: {q: 1e-10, p: 0}
epsilon: {stop: 0}
