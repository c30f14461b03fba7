"""Whole tasks: a run from its spec to its file, a fit, a sweep of runs."""
