"""Many runs: their cases, in local processes or on a Dask cluster."""
