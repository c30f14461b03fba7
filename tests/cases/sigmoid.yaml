# An analytic map with a step so steep that its exponential overflows.
map:
  variables: [x, y]
  angles: [x]
  equations:
    y': y + eps*sin(2*pi*x)/(2*pi)
    x': x + y' + 0.1/(1 + exp((2 - y')/0.001))
omega: {value: (sqrt(5)-1)/2}
epsilon: {stop: 0.05}
