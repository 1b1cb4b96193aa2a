"""From an Estimate to its covariance and tests, for every method."""
