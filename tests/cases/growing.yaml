# Aref's blinking vortex, whose circle grows along the run.
map:
  variables: [x, y]
  parameters: {mu: 0.5}
  definitions:
    a1: mu/((x - 1)^2 + y^2)
    x1: 1 + (x - 1)*cos(a1) - y*sin(a1)
    y1: (x - 1)*sin(a1) + y*cos(a1)
    a2: mu/((x1 + 1)^2 + y1^2)
  equations:
    x': -1 + (x1 + 1)*cos(a2) - y1*sin(a2)
    y': (x1 + 1)*sin(a2) + y1*cos(a2)
through: {x: 1.9, y: 0}
epsilon: {parameter: mu, stop: 12}
grid: {n_max: 16384}
