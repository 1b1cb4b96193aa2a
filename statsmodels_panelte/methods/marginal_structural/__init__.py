"""Marginal structural models with propensity-score fixed effects."""
