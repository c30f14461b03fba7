# The spin of a satellite on an ellipse, with Kepler's equation solved at each point. X is twice its angle.
flow:
  variables: [X, y]
  angles: [X]
  period: 2*pi
  time: {t: 2*pi}
  parameters: {e: 0.31675287}
  unknowns:
    E: {equation: E - e*sin(E) = t, guess: t}
  definitions:
    r: 1 - e*cos(E)
    f: atan2(sqrt(1 - e^2)*sin(E), cos(E) - e)
  equations:
    X': 2*y
    y': -eps/r^3*sin(X - 2*f)
omega: {value: sqrt(5) + 1}
