# Suris's map conserves cos(πy) + δ cos(π(2x − y)), so no circle breaks before δ = 1, where the force turns singular.
map:
  variables: [x, y]
  angles: [x]
  equations:
    y': y - 2/pi*atan(delta*sin(2*pi*x)/(1 + delta*cos(2*pi*x)))
    x': x + y'
omega: {value: (sqrt(5)-1)/2}
epsilon: {parameter: delta}
grid: {n_max: 16384}
