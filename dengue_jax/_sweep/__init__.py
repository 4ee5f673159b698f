"""Cut a grid into blocks, run them here or on dask, and keep the results."""
