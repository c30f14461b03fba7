# An integrable map whose circle has r² = (eps - 1)² + 1e-4. Those with 2π more have the same ω, up to whole turns.
map:
  variables: [q, p]
  definitions:
    a: 2*pi*(3-sqrt(5))/2 + q^2 + p^2 - (eps-1)^2 - 1e-4
  equations:
    q': q*cos(a) - p*sin(a)
    p': q*sin(a) + p*cos(a)
  start: {q: cos(2*pi*theta1), p: sin(2*pi*theta1)}
omega: {value: (3-sqrt(5))/2}
epsilon: {stop: 2}
grid: {n_max: 2048}
