"""Reading and checking a spec, the YAML file that says what to compute.

A spec passes through these stages, and an error at any stage names the file, the line and the key:

1. `text` decodes the file, and `document` parses the YAML into nested dicts, lists and strings.
2. `models` checks the keys and their types.
3. `problem.resolve` fills in the defaults and returns a `Problem`. It uses `system`, `omega` and `point` for the
   blocks `map` or `flow`, `omega` and `through`.

`sweep` expands a spec into many cases, `ranges` parses ranges on the command line, `numbers` parses numbers, and
`shipped` locates the examples and the built-in systems.
"""
