"""Simulated panels with known effects, for teaching and for checking estimators.

Each function returns a long frame with columns ``unit``, ``time``, ``y`` and the
regressors. ``frame.attrs["effects"]`` maps parameter names to their true values.
"""

from .fixed_effect_heterogeneity import sakaguchi
from .grouped import arkhangelsky_imbens
from .random_slopes import graham_powell
from .sequential import blackwell_yamauchi
from .within_unit import imai_kim

__all__ = [
    "arkhangelsky_imbens",
    "blackwell_yamauchi",
    "graham_powell",
    "imai_kim",
    "sakaguchi",
]
