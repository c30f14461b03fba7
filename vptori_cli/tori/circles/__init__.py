"""Invariant circles of three-dimensional maps: the cores of tubes, and the hyperbolic circles between them."""
