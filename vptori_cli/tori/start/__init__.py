"""From a spec to its solver, its first torus and its initial conditions."""
