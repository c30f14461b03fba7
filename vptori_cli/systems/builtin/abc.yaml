# The ABC (Arnold-Beltrami-Childress) map, with z as the action.
map:
  variables: [x, y, z]
  angles: [x, y]
  parameters: {B: 2*eps, C: eps}
  free: [A]
  equations:
    x': x + (A*sin(2*pi*z) + C*cos(2*pi*y))/(2*pi)
    y': y + (B*sin(2*pi*x') + A*cos(2*pi*z))/(2*pi)
    z': z + (C*sin(2*pi*y') + B*cos(2*pi*x'))/(2*pi)
  start:  # (-A, z + 1/2) has the same frequencies; this picks A > 0
    A: 2*pi*sqrt(omega1^2 + omega2^2)
    z: atan2(omega1, omega2)/(2*pi)
