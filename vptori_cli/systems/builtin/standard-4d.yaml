# A volume-preserving map of three angles and one action. Its tori are three-dimensional.
map:
  variables: [x1, x2, x3, z]
  angles: [x1, x2, x3]
  parameters: {gamma: (sqrt(5)-1)/2}
  free: [delta1, delta2]
  equations:
    z': z - eps*(sin(2*pi*x1) + sin(2*pi*x2) + sin(2*pi*x3) + sin(2*pi*(x1 - x2)))
    x1': x1 + z' + gamma
    x2': x2 + 2*z'^2 - delta1
    x3': x3 + z'^3 - delta2
