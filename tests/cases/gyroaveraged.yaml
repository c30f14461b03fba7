# The standard map averaged over a Larmor radius.
map:
  variables: [x, z]
  angles: [x]
  period: 2*pi
  parameters: {rho: 1.5}
  equations:
    z': z + K*besselj(0, rho)*sin(x)
    x': x + z'
omega: {value: (sqrt(5)-1)/2}
epsilon: {parameter: K}
