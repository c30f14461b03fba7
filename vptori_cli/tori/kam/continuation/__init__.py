"""Continuation of a torus in a parameter, with control of the step and the grid."""
