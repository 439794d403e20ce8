"""Sizing a study, and computing its chunks here or on Dask workers."""
