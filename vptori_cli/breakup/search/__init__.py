"""The search in ε for a bracket of ε_cr.

Read `by_birkhoff.py` or `by_residues.py` first: each states a whole search. For the former, `screening.py` improves the
guess, `bisection.py` decides where to test next, and `runner.py` runs the existence tests.
"""
