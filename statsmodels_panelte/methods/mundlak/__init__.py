"""Arkhangelsky and Imbens: the generalized Mundlak estimator."""
