"""Matched sets and nearest neighbours, for the one-way designs and the refinements."""
