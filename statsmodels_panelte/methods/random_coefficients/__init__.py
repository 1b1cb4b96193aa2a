"""Graham and Powell's average partial effects with correlated random coefficients."""
