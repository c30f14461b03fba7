"""Errors, statuses, threads and the small numerical tools that every layer uses."""
