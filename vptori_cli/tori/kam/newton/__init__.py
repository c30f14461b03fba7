"""Newton's method for one invariant torus: the parameterization method.

Read the modules in this order:

- `step` states the equations and makes one Newton step.
- `iteration` repeats the step, and decides whether the iteration has converged or failed.
- `attempt` predicts a torus, runs the iteration, and accepts or rejects the result.
- `settings` holds every threshold of those three modules, and `records` holds their inputs and outputs.
- `frame` and `grid_values` evaluate the point-wise formulas of the step on a grid.
- `metric`, `origin` and `resolution` choose the normal direction, the origin of θ and the size of the grid.
- `single_torus` solves for one torus outside a continuation.
"""
