# Chirikov's map in the variable 2x, whose cantorus has two equal families of gaps.
map:
  variables: [x, z]
  angles: [x]
  equations:
    z': z - eps*sin(4*pi*x)/(4*pi)
    x': x + z'
omega: {value: (sqrt(5)-1)/4}
