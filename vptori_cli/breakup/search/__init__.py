"""The search in ε for a bracket of ε_cr."""
