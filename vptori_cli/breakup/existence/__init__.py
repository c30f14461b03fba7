"""A test for the existence of a torus at one value of ε, by weighted Birkhoff averages.

Read `criterion.py` first: it states the test, whose two parts are in `generations.py` and `validation.py`.
`settings.py` holds the thresholds, and `ensemble.py` the Newton step and the resampling. `predictor.py` and
`tracking.py` supply the initial conditions, and `lengths.py` chooses the length of the orbits.
"""
