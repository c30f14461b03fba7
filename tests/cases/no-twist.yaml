# At eps = 0 the torus with this ω is z = 0, where the twist vanishes. With a = 0.326 there are two such tori, which
# merge in a fold as eps grows.
map:
  variables: [x, y, z]
  angles: [x, y]
  free: [b]
  parameters: {a: 1.324717957244746 - 1}
  equations:
    z': z - eps*(sin(2*pi*x) + sin(2*pi*y) + sin(2*pi*(x - y)))
    x': x + a - z'^2
    y': y + b + 0.5*z'
omega: {farey: ll}
grid: {n_max: 256}
