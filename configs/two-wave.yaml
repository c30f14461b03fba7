# The golden torus of a particle in two waves: a periodically forced flow.
flow:
  name: two-wave
omega:
  value: [(sqrt(5)-1)/2, 1]        # the second frequency is the forcing's
epsilon:
  include: [0.015]
