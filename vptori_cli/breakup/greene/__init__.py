"""Greene's residue criterion for the breakup of a torus."""
