"""Running the cases of a sweep: `sweep` coordinates, `case` runs one case, and `local` and `cluster` supply workers."""
