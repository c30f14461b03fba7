"""Loops compiled by Numba, cached on disk as machine code, and shared among threads."""
