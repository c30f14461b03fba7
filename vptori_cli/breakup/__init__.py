"""The parameter value at which a torus breaks, by several independent methods."""
