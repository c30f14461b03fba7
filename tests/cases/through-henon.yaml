# A circle of Hénon's map.
map:
  variables: [q, p]
  parameters: {alpha: acos(0.24)}
  equations:
    q': q*cos(alpha) - (p - q^2)*sin(alpha)
    p': q*sin(alpha) + (p - q^2)*cos(alpha)
through: {q: 0.3, p: 0}
epsilon: {parameter: alpha}
