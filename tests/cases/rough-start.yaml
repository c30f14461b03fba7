# Hénon's map, from a guess that needs more than the first grid.
map:
  variables: [q, p]
  parameters: {alpha: 1.32}
  equations:
    q': q*cos(alpha) - (p - q^2)*sin(alpha)
    p': q*sin(alpha) + (p - q^2)*cos(alpha)
  start: {q: 0.3*cos(2*pi*theta1), p: 0.3*sin(2*pi*theta1)}
omega: {continued_fraction: [0, 4, 1, 4, (1)]}
epsilon: {parameter: alpha}
grid: {n_max: 16384}
