"""Orbits of a system: time stepping, iteration, events and Poincaré sections."""
