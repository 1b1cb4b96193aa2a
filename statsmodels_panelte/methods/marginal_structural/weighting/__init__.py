"""Inverse-probability weighting with fixed effects (Blackwell and Yamauchi 2021)."""
