"""Treatment effects in panel data, as statsmodels models.

The names listed in ``__all__``, and those of `simulate`, are the public interface.
The other subpackages are its implementation, and may change.
"""

from . import simulate
from .base.aggregate import AggregateResults
from .base.results import PanelResults
from .diagnostics.comparison import Comparison, compare
from .diagnostics.diagnosis import Diagnosis, diagnose
from .diagnostics.treatment_map import plot_treatment
from .methods.difference_in_differences.model import DifferenceInDifferences
from .methods.difference_in_differences.results import DifferenceInDifferencesResults
from .methods.dynamic_panel.model import DynamicPanel
from .methods.dynamic_panel.results import DynamicPanelResults
from .methods.fixed_effects.glm.model import FixedEffectsGLM
from .methods.fixed_effects.glm.results import FixedEffectsGLMResults
from .methods.fixed_effects.model import FixedEffects
from .methods.fixed_effects.results import FixedEffectsResults
from .methods.heterogeneous_fe.model import HeterogeneousFE
from .methods.heterogeneous_fe.results import HeterogeneousFEResults
from .methods.marginal_structural.model import MarginalStructural
from .methods.marginal_structural.results import MarginalStructuralResults
from .methods.mundlak.model import GeneralizedMundlak
from .methods.mundlak.results import GeneralizedMundlakResults
from .methods.random_coefficients.model import CorrelatedRandomCoefficients
from .methods.random_coefficients.results import CorrelatedRandomCoefficientsResults
from .methods.random_effects.model import RandomEffects
from .methods.random_effects.results import RandomEffectsResults
from .methods.weighted_fe.model import WeightedFE
from .methods.weighted_fe.results import WeightedFEResults
from .reporting.table_makers import info_dict, stargazer, use_maketables
from .support.errors import (
    ConvergenceWarning,
    FewClustersWarning,
    IdentificationError,
    IdentificationWarning,
    PanelDataError,
    PanelDataWarning,
    PanelWarning,
)

__version__ = "0.3.0"

fe = FixedEffects.from_formula
feglm = FixedEffectsGLM.from_formula
re = RandomEffects.from_formula
dpd = DynamicPanel.from_formula
did = DifferenceInDifferences.from_formula
wfe = WeightedFE.from_formula
hfe = HeterogeneousFE.from_formula
crc = CorrelatedRandomCoefficients.from_formula
gme = GeneralizedMundlak.from_formula
msm = MarginalStructural.from_formula

__all__ = [
    "AggregateResults",
    "Comparison",
    "ConvergenceWarning",
    "CorrelatedRandomCoefficients",
    "CorrelatedRandomCoefficientsResults",
    "Diagnosis",
    "DifferenceInDifferences",
    "DifferenceInDifferencesResults",
    "DynamicPanel",
    "DynamicPanelResults",
    "FewClustersWarning",
    "FixedEffects",
    "FixedEffectsGLM",
    "FixedEffectsGLMResults",
    "FixedEffectsResults",
    "GeneralizedMundlak",
    "GeneralizedMundlakResults",
    "HeterogeneousFE",
    "HeterogeneousFEResults",
    "IdentificationError",
    "IdentificationWarning",
    "MarginalStructural",
    "MarginalStructuralResults",
    "PanelDataError",
    "PanelDataWarning",
    "PanelResults",
    "PanelWarning",
    "RandomEffects",
    "RandomEffectsResults",
    "WeightedFE",
    "WeightedFEResults",
    "compare",
    "crc",
    "diagnose",
    "did",
    "dpd",
    "fe",
    "feglm",
    "gme",
    "hfe",
    "info_dict",
    "msm",
    "plot_treatment",
    "re",
    "simulate",
    "stargazer",
    "use_maketables",
    "wfe",
]
