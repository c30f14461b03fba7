"""Maps and flows: from the keys of a spec to functions that can be evaluated and compiled.

A system passes through three forms:

1. `define.define` parses and checks the keys, and returns a `definition.Definition`, which is plain data.
2. `reduction.completed` adds the free parameters that the user may omit.
3. `system.System` evaluates the definition on arrays, or records it in a `jit` program (see `recording`).

`implicit` solves implicit equations, and `levels` projects onto the level set of conserved quantities. `units` holds
the scales of the variables. `python_functions` and `magnetic` handle systems that are given as Python functions, and
`conditions` parses the conditions that end an orbit. The built-in systems are the YAML files in builtin/.
"""
