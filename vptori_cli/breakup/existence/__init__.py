"""A test for the existence of a torus at one value of ε, by weighted Birkhoff averages."""
