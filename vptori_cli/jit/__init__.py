"""Loops that are recorded in Python and compiled to machine code on first use."""
