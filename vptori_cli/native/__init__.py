"""Compiled loops, recorded or written by hand; their cache on disk; and the threads that share them."""
