"""The HDF5 run file, and exports of single tori."""
