"""The stable and unstable manifolds of a hyperbolic periodic orbit in the plane, and the lobes between them."""
