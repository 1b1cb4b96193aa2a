"""Two-stage least squares with absorbed fixed effects."""
