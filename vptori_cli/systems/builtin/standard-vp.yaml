# The standard volume-preserving map of Dullin and Meiss, with the parameters of Fox and Meiss.
map:
  variables: [x1, x2, z]
  angles: [x1, x2]
  parameters: {a: 1, b: 1, c: 1, beta: 2, gamma: (sqrt(5)-1)/2}
  free: [delta]
  equations:
    z': z - eps*(a*sin(2*pi*x1) + b*sin(2*pi*x2) + c*sin(2*pi*(x1 - x2)))
    x1': x1 + z' + gamma
    x2': x2 + beta*z'^2 - delta
