"""The search for the most robust torus in a box of rotation vectors."""
