"""Functions that come from data: tables on a grid, coils and equilibria, with the files that hold them."""

# The degrees of a spline, and the most axes of a table.
DEGREES = (3, 5)
MAX_AXES = 4
# The most field periods.
MAX_PERIODS = 100
