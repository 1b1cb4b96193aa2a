"""Fitting on the partitions of a Dask frame, which is never collected."""
