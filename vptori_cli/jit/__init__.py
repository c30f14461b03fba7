"""Loops that are recorded in Python and compiled to machine code on first use.

1. `program` records the arithmetic for one point, by running ordinary Python code on symbolic values.
2. `vectors` translates the record into LLVM assembly that processes several points at once.
3. `machine` compiles and loads the assembly, and `cache` keeps the machine code on disk.
4. `loop` binds the compiled function to NumPy arrays, and runs it on one or more threads.

`recurrence` runs a loop whose steps depend on one another.
`interpreter` runs a record with NumPy instead, which is necessary if the record calls a Python function.
"""
