"""Newton's method for one invariant torus."""
