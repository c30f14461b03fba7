"""The figures, with one module for each.

In each module, the function `<name>_plot` collects the data from runs or from a scan, and the functions `*_figure` draw
arrays. `canvas`, `labels`, `slicing` and `cells` hold what several figures share, and `figures` lists the figures.
"""
