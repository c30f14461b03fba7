"""The characteristic scales of a system's variables, in which the engines work."""
