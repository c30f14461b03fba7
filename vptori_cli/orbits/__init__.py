"""The orbit engine. It takes a system and points, and knows nothing of Fourier series or of breakup."""
