"""The baselines: linear and binary regressions with absorbed effects."""
