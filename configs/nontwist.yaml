# The shearless golden circle of the standard nontwist map, which breaks at b = 0.742493.
map:
  variables: [x, y]
  angles: [x]
  free: [a]
  equations:
    y': y - b*sin(2*pi*x)
    x': x + a*(1 - y'^2)
omega: {value: (sqrt(5)-1)/2, shearless: true}
epsilon: {parameter: b}
