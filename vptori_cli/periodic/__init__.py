"""The third engine: periodic orbits and their residues."""
