"""Where work runs: the allocation, Dask clusters, signals and progress."""
