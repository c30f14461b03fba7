"""Rotation vectors: the Farey tree, continued fractions and resonances. Pure Python."""
