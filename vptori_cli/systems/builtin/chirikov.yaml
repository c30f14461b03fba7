# Chirikov's area-preserving standard map. Its tori are circles.
map:
  variables: [x, z]
  angles: [x]
  equations:
    z': z - eps*sin(2*pi*x)/(2*pi)
    x': x + z'
