"""Grids, output names, and running a sweep block by block, here or on a dask cluster."""
