"""Imai and Kim (2016): matching estimators as weighted fixed effects."""
