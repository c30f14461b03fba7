"""Numerical checks that the methods apply to a system: its assumptions, its smoothness and its round-off."""
