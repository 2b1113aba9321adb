"""The run: plan partitions, drive Dask, and resume from what the store holds."""
