"""Where a torus ends: extrapolation, Greene's residue and the bracket from orbits."""
