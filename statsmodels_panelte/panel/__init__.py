"""Formula and frame in, Panel out: the index, the rows dropped, and sorting."""
