# Froeschlé's symplectic map, whose tori have codimension two.
map:
  variables: [x1, x2, y1, y2]
  angles: [x1, x2]
  equations:
    y1': y1 - eps*(sin(2*pi*x1) + sin(2*pi*(x1 + x2))/2)
    y2': y2 - eps*(sin(2*pi*x2) + sin(2*pi*(x1 + x2))/2)
    x1': x1 + y1'
    x2': x2 + y2'
omega: {farey: ll}
