# A particle in two travelling waves. Time t is one more angle, and c scales its speed.
flow:
  variables: [x, t, z]
  angles: [x, t]
  free: [c]
  equations:
    x': c*z
    t': c
    z': c*2*pi*eps*(sin(2*pi*x) + sin(2*pi*(x - t)))
