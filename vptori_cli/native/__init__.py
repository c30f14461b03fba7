"""Loops that are recorded in Python and compiled by LLVM; their cache on disk; and the threads that share them."""
