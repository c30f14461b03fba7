"""What can be learnt from tori: stretching, breakup, symmetry, periodic orbits and independent checks."""
