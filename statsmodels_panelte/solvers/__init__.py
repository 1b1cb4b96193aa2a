"""statsmodels' WLS and GMM, with their slow or inexact steps replaced."""
