"""Drawing: what all plots share, and the treatment map."""
