# A standard map with a quasiperiodic drive. The driven angle y needs no free parameter.
map:
  variables: [x, y, z]
  angles: [x, y]
  equations:
    z': z - eps/(2*pi)*(sin(2*pi*x) + sin(2*pi*(x - y))/2)
    x': x + z'
    y': y + 0.7548776662466927
omega: {farey: ll}
