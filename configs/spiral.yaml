# The spiral-mean torus of the standard volume-preserving map, continued to near breakup.
map:
  name: standard-vp            # see `vptori systems`; or `file: my-map.yaml`; or write the equations here
  parameters: {a: 1, b: 1, c: 1}

omega:
  farey: ll                    # a tail of r is implied; or `value: [formula, formula]`

epsilon:
  # stop: 0.02                 # end exactly here; without it, go as near to breakup as the grid allows
  include: []                  # values to land on exactly, such as [0.01, 0.02]
  width: 1.0e-3                # then bracket ε_cr to 0.1% with orbits; remove this to extrapolate only

grid:
  n_max: 1024                  # at most n_max^2 points, in any shape

solver:
  tolerance: 1.0e-12           # the RMS residual, measured between the grid points

method: adaptive               # or `paper`
# output: runs/spiral.h5       # by default runs/<this file's stem>.h5
