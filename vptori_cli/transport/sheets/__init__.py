"""Stable and unstable manifolds in three dimensions, their intersection curves, and the volumes of their lobes."""
