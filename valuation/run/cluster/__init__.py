"""Start or join a Dask cluster, and hand it work. Nothing is imported here: see `processes`."""
