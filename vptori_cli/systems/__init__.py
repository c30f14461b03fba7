"""A map or flow: its definition, its reduction to a standard form, and the built-in systems."""
