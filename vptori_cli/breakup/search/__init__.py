"""The search in ε for a bracket of ε_cr.

Read `bracket.py` first: it states the whole search. `bisection.py` decides where to test next, and `runner.py` runs the
existence tests.
"""
