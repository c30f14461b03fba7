# A tube inside the main resonance of the standard volume-preserving map: a nonrotational torus.
map:
  variables: [x1, x2, z]
  angles: [x1, x2]
  parameters: {a: 0.02, beta: 2, gamma: (sqrt(5)-1)/2, r: 0.136}  # r is only the guess's radius
  free: [delta]
  equations:
    z': z - a*sin(2*pi*x1) - eps*(sin(2*pi*x2) + sin(2*pi*(x1 - x2)))
    x1': x1 + z' + gamma
    x2': x2 + beta*z'^2 - delta
  start:  # x1 only oscillates, so the torus winds round x2 alone
    x1: r*cos(2*pi*theta1)
    x2: theta2 - 2*beta*gamma*r*cos(2*pi*theta1)
    z: -gamma + r*(cos(2*pi*theta1) - cos(2*pi*(theta1 - omega1)))
    delta: beta*gamma^2 - omega2
