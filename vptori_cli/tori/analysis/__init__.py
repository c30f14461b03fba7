"""What one torus looks like: stretching, holes, symmetry, and checks that make no use of the solver."""
