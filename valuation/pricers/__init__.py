"""The models, one folder each. Arrays in, arrays out: no files, Dask or SQL."""
