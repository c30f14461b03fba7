"""A test for the existence of a torus at one value of ε, by weighted Birkhoff averages.

Read `criterion.py` first: it states the whole test. `settings.py` holds its thresholds, and `ensemble.py` the Newton
step and the resampling. `predictor.py` and `tracking.py` supply the initial conditions, and `lengths.py` chooses the
length of the orbits.
"""
