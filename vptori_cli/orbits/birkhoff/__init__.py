"""The second engine: weighted Birkhoff averages, frequency analysis and the classification of orbits."""
