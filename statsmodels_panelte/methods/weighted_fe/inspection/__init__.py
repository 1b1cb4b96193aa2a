"""What the results show of a design: balance, matched sets, pictures and White's test."""
