"""The signal that a fit cannot run partition by partition."""


class NeedsRows(Exception):
    """Says why a Dask frame must be collected. The model catches it, and collects.

    Users see the reason only if the columns would not fit in memory.
    """


class FrameChanged(NeedsRows):
    """Two passes saw different rows, so their sums cannot be combined."""
