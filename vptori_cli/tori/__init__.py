"""Invariant tori as Fourier series: their computation, the first torus of a spec, and their properties."""
