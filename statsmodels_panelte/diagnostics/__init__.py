"""Choosing between the estimators: testing assumptions, and comparing fits."""
