"""The search in ε for a bracket of ε_cr.

`bisection.py` is the search, which decides where to test next. `by_residues.py` gives it Greene's criterion as its
test. `by_birkhoff.py` gives it the Birkhoff test, which `runner.py` runs.
"""
