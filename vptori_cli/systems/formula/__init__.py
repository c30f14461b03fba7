"""The formula language of a spec.

`vocabulary` lists the functions and normalizes spelling. `parser` turns text into postfix code, and `expression`
evaluates that code. `equations` orders a set of named formulas by their dependencies, and `derivatives` differentiates
formulas that are recorded in a `jit` program.
"""
