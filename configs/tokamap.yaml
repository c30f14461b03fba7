# Balescu's tokamap, an implicit map for the field lines of a tokamak.
map:
  variables: [x, psi]
  angles: [x]
  definitions:
    W(u): (2 - u)*(2 - 2*u + u^2)/4
  equations:
    psi': psi - K/(2*pi) * psi'/(1 + psi') * sin(2*pi*x)
    x': x + W(psi') - K/(2*pi)^2 * cos(2*pi*x)/(1 + psi')^2
omega: {value: (sqrt(5)-1)/2}
epsilon: {parameter: K}
