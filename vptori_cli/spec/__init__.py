"""From a YAML file to a checked Problem. Nothing here imports NumPy, so a mistake is reported at once."""
