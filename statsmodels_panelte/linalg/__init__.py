"""Group sums, absorbed effects and least squares: arrays in, arrays out."""
