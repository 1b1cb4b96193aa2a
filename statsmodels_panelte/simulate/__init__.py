"""Simulated panels with known effects, for teaching and for checking estimators.

Each function returns a long frame with columns ``unit``, ``time``, ``y`` and the
regressors. ``frame.attrs["effects"]`` maps parameter names to their true values.
"""

__all__: list[str] = []
