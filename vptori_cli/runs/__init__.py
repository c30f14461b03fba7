"""Specs, run files, the life of a run, and sweeps of many runs."""
