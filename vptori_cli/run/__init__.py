"""The life of one saved run: computing, resuming, diagnosing, bracketing and reporting it."""
