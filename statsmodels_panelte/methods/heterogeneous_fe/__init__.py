"""Sakaguchi: treatment effects that vary with the fixed effect."""
