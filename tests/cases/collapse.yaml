# Hénon's map. The circle shrinks onto the fixed point at alpha = 2πω = 1.3117094, and does not break.
map:
  variables: [q, p]
  parameters: {alpha: 1.33}
  equations:
    q': q*cos(alpha) - (p - q^2)*sin(alpha)
    p': q*sin(alpha) + (p - q^2)*cos(alpha)
through: {q: 0.3, p: 0}
epsilon: {parameter: alpha, direction: down, width: 1e-3}
grid: {n_max: 16384}
