# A chain of two tubes, which wind in y.
map:
  variables: [x, y, z]
  angles: [x, y]
  free: [d]
  parameters: {d: 0.2}
  equations: {z': z - eps*sin(2*pi*x) - eps*sin(2*pi*y)/50, x': x + z', y': y + d + z'^2/10+0.0618}
epsilon: {start: 0.1, stop: 0.102}
through: {x: 0.02, y: 0, z: 0.5}
grid: {n_max: 256}
