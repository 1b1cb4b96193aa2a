"""The propensity model of each estimator, as a model with results of its own."""

from dataclasses import replace
from functools import partial
from typing import Any

from ...base.model import PanelModel
from ...base.results import PanelResults
from ...formula.parsing import PanelFormula, quote
from ...inference.clusters import Request
from ...inference.estimate import Estimator
from ...panel.data import Panel
from ...panel.read import Needs
from ...panel.source import Source
from ..fixed_effects.glm.estimator import GLMEstimator
from ..fixed_effects.glm.model import FixedEffectsGLM
from .options import StructuralPlan
from .pairs.logit import pair_logit_estimate


class PropensityModel(FixedEffectsGLM):
    """The propensity model of the weights: a `feglm` whose first term is no treatment."""

    _title = "Propensity Model Results"

    def __init__(self, source: Source, link: str) -> None:
        self.link = link
        PanelModel.__init__(self, source, Needs("msm", "optional"))

    def _estimator(self, **options: Any) -> Estimator:
        return GLMEstimator(self.link, causal=False)


class PairLogitModel(PanelModel[PanelResults]):
    """The propensity model of ``estimator="pairs"``: a conditional logit on pairs."""

    _results_class = PanelResults
    _title = "Conditional Logit on Pairs of Periods"
    _assumptions = (
        "The logit is right, and a treatment no longer moves its terms once the gap "
        "has passed."
    )

    def __init__(self, source: Source, gap: int) -> None:
        self.gap = gap
        super().__init__(source, Needs("msm", "optional", "lags"))

    def _panel_for(self, request: Request) -> Panel:
        panel = super()._panel_for(request)
        treatment = replace(panel.x, values=panel.y[:, None], names=[panel.outcome])
        return replace(panel, blocks={"treatment": treatment, "propensity": panel.x})

    def _estimator(self, **options: Any) -> Estimator:
        return partial(pair_logit_estimate, gap=self.gap)


def propensity_model(
    source: Source, propensity: PanelFormula, plan: StructuralPlan
) -> PanelModel:
    """Build the propensity model on the same data, with the main formula's fixed effects."""
    formula = f"{propensity.outcome} ~ {propensity.regressors}"
    if keys := source.formula.effects:
        formula += " | " + " + ".join(":".join(map(quote, key)) for key in keys)
    source = source.with_formula(formula)
    source.missing = "drop"
    if plan.estimator == "pairs":
        return PairLogitModel(source, plan.gap)
    return PropensityModel(source, plan.link)
