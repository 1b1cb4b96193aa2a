"""Corrections for the bias that estimating many fixed effects leaves in the slopes."""
