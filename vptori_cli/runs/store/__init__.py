"""The HDF5 run file, and exports of single tori.

A run on disk consists of the run file and, while a command is writing, a *journal*: a folder beside the run file with
one small HDF5 file for each torus that is not yet in the run file. No file is ever modified in place.

==========  ===========================================================================
`run`       reading a run; `writer` writes a run
`layout`    the HDF5 groups and datasets; `names` has the names of the attributes
`files`     atomic replacement of a file
`lock`      the lock that allows only one writer for each run
`export`    one torus as .npz or .csv; `tables` writes other CSV tables
==========  ===========================================================================
"""
