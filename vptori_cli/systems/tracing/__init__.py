"""Turning a NumPy function into a record of its arithmetic, which is then compiled as formulas are.

`tracer` calls the function on `arrays` of `symbols`, and checks the result against the function itself. `surroundings`
watches the variables that the function can reach. The result is a `trace.Trace`.
"""
