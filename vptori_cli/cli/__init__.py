"""The `vptori` command, with one module for each subcommand. `app` is the entry point.

The docstring of a subcommand's function is its `--help` text, and each parameter is documented by its `help`. A
subcommand imports the numerical code only when it runs, so that `--help` and errors in the input appear quickly.

The exit status is 0 for success, 1 for a failure to write or a lack of memory, 2 for bad input, 3 if the computation
ran but did not give the requested result, and 128 plus the number of the signal after an interruption.
"""
