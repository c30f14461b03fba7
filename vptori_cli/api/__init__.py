"""The public functions, on which the commands are built. Import their names from `vptori_cli` itself.

Each function checks its arguments as a spec (`arguments`), calls the engines under a monitor (`progress`), and returns
one of the `results`. It imports the engines only after the checks, so that a command refuses a bad spec at once.
"""
