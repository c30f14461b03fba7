"""The approximants of a problem's torus, which the command `residue` follows."""
