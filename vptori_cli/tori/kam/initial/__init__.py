"""The first torus of a continuation, from a rotation vector and a rough guess."""
