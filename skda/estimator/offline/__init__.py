"""One analysis of an ensemble that a model elsewhere has made, in memory or through Dask."""
