# A map of the cylinder whose force is not odd, so that it lacks the usual reversor.
map:
  variables: [x, z]
  angles: [x]
  equations:
    z': z - eps*(sin(2*pi*x) + 0.3*cos(4*pi*x + 0.4))/(2*pi)
    x': x + z'
omega: {continued_fraction: [0, (1)]}
