# A spin in a field that oscillates: a forced flow on a sphere.
flow:
  variables: [X, Y, Z]
  time: {t: 2*pi}
  parameters: {h: 0.01}
  conserved: {s: X^2+Y^2+Z^2}
  equations: {X': -Y*Z, Y': X*Z - h*cos(t)*Z, Z': h*cos(t)*Y}
through: {X: 0.9, Y: 0, Z: 0.4}
epsilon: {parameter: h, stop: 0.011}
grid: {n_max: 128}
