"""Moved to solvers/binary_likelihood.py."""

from ...solvers.binary_likelihood import log_probability

__all__ = ["log_probability"]
