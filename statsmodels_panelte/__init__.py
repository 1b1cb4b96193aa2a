"""Treatment effects in panel data, as statsmodels models.

The names listed in ``__all__`` are the public interface. The subpackages are
its implementation, and may change.
"""

from .fixed_effects.model import FixedEffects, FixedEffectsGLM
from .fixed_effects.results import FixedEffectsGLMResults, FixedEffectsResults
from .support.errors import IdentificationError, PanelDataError, PanelWarning

__version__ = "0.1.0"

fe = FixedEffects.from_formula
feglm = FixedEffectsGLM.from_formula

__all__ = [
    "FixedEffects",
    "FixedEffectsGLM",
    "FixedEffectsGLMResults",
    "FixedEffectsResults",
    "IdentificationError",
    "PanelDataError",
    "PanelWarning",
    "fe",
    "feglm",
]
