# Field lines of a periodic cylinder in polar coordinates, which preserve a density.
flow:
  variables: [u, v, r]
  angles: [u, v]
  period: 2*pi
  density: r
  equations:
    r': eps*(2*r*sin(2*u - v) + 3*r^2*sin(3*u - 2*v))
    u': 1 - r^2/2 + eps*(2*cos(2*u - v) + 3*r*cos(3*u - 2*v))
    v': 1
  start: {r: 0.9}
omega: {value: [(sqrt(5)-1)/2, 1]}
