"""Questions about a system that need no saved run, with one module for each question."""
