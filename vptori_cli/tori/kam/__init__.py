"""The first engine: invariant tori as Fourier series, by the parameterization method."""
