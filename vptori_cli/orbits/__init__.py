"""Following, averaging and classifying orbits, and what those orbits tell of a system."""
