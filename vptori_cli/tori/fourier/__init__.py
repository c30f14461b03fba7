"""Fourier series on the torus: the Torus value, lattice grids and transforms."""
