# A three-dimensional torus of a map in four variables.
map:
  name: standard-4d
omega:                             # (τ, τ², τ³) - 1, where τ⁴ = τ + 1
  value:
    - 1.2207440846057595 - 1
    - 1.2207440846057595^2 - 1
    - 1.2207440846057595^3 - 1
epsilon:
  stop: 0.002                      # remove this to go on towards breakup
grid:
  n_max: 102                       # at most 102^3 points
