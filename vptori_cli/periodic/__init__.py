"""The third engine: periodic orbits, their stability, and the transport past them."""
