"""Synthetic difference in differences, and the synthetic control."""
