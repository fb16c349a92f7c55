"""Time series on Dask, and their assessment against limits."""
