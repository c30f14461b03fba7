# A tube round a resonance of the standard volume-preserving map: a nonrotational torus.
map:
  name: tube                       # `vptori systems tube` shows the `start` formulas that give its shape
omega:                             # ((σ - 1)/6, σ² - 1), where σ³ = σ + 1
  value:
    - (1.324717957244746 - 1)/6
    - 1.324717957244746^2 - 1
epsilon:
  stop: 0.0005                     # remove this to go on towards breakup
