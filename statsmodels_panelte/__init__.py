"""Treatment effects in panel data, as statsmodels models.

The names listed in ``__all__``, and those of `simulate`, are the public interface.
The other subpackages are its implementation, and may change.
"""

from . import simulate
from .base.results import PanelResults
from .diagnostics.comparison import Comparison, compare
from .diagnostics.diagnosis import Diagnosis, diagnose
from .diagnostics.treatment_map import plot_treatment
from .fixed_effects.glm_results import FixedEffectsGLMResults
from .fixed_effects.model import FixedEffects, FixedEffectsGLM
from .fixed_effects.results import FixedEffectsResults
from .heterogeneous_fe.model import HeterogeneousFE
from .heterogeneous_fe.results import HeterogeneousFEResults
from .marginal_structural.model import MarginalStructural
from .marginal_structural.results import MarginalStructuralResults
from .mundlak.model import GeneralizedMundlak
from .mundlak.results import GeneralizedMundlakResults
from .random_coefficients.model import CorrelatedRandomCoefficients
from .random_coefficients.results import CorrelatedRandomCoefficientsResults
from .reporting.table_makers import info_dict, stargazer, use_maketables
from .support.errors import IdentificationError, PanelDataError, PanelWarning
from .weighted_fe.model import WeightedFE
from .weighted_fe.results import WeightedFEResults

__version__ = "0.2.0"

fe = FixedEffects.from_formula
feglm = FixedEffectsGLM.from_formula
wfe = WeightedFE.from_formula
hfe = HeterogeneousFE.from_formula
crc = CorrelatedRandomCoefficients.from_formula
gme = GeneralizedMundlak.from_formula
msm = MarginalStructural.from_formula

__all__ = [
    "Comparison",
    "CorrelatedRandomCoefficients",
    "CorrelatedRandomCoefficientsResults",
    "Diagnosis",
    "FixedEffects",
    "FixedEffectsGLM",
    "FixedEffectsGLMResults",
    "FixedEffectsResults",
    "GeneralizedMundlak",
    "GeneralizedMundlakResults",
    "HeterogeneousFE",
    "HeterogeneousFEResults",
    "IdentificationError",
    "MarginalStructural",
    "MarginalStructuralResults",
    "PanelDataError",
    "PanelResults",
    "PanelWarning",
    "WeightedFE",
    "WeightedFEResults",
    "compare",
    "crc",
    "diagnose",
    "fe",
    "feglm",
    "gme",
    "hfe",
    "info_dict",
    "msm",
    "plot_treatment",
    "simulate",
    "stargazer",
    "use_maketables",
    "wfe",
]
