"""The estimators, each in a folder with its model, estimator and results."""
