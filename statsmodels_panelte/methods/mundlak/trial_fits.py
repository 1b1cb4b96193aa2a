"""Trial fits, which show whether another specification would change the estimate.

Three choices can bias the estimate by more than its standard error: models that are linear
in a covariate, a learner that smooths too much, and a mixture of too few types. Where there
is reason to doubt one, the alternative is fitted on the same folds. If that moves the
estimate, a caution names the call that was tried.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...columns.values import is_numeric
from ...formula.parsing import parse_terms, quote, split
from ...panel.data import Panel
from ...panel.read import Needs, read_panel
from ...panel.source import Source
from ...stages.cross_fitting.repeats import RepeatedSplits
from ...support.cautions import Caution, Cure
from ...support.errors import IdentificationError, PanelDataError
from . import cautions
from .checks import most_scores
from .estimator import mundlak_estimate
from .nuisance import FirstStage
from .outcomes import CentredOutcome
from .overlap import did_formula_if_staggered
from .specification import curved_covariates, worse_learners

#: A bias of this many standard errors lowers the coverage of a 95% interval to 92%.
_LARGE_SHIFT = 0.5
#: Where chance alone could explain a shift, it must be this many of its own errors.
_SIGNIFICANT = 2
_MOST_SPLITS = 5
#: In a larger panel, a trial compares the two fits on groups with about this many rows.
_TRIAL_ROWS = 60_000


class _Shift(NamedTuple):
    """How far a trial moved the estimate: in its units, and in its standard errors."""

    size: float
    errors: float


@dataclass(eq=False)
class TrialFits:
    """Reviews a fit, with the formula and the data from which to write other calls."""

    source: Source
    needs: Needs

    def review(
        self,
        stage: FirstStage,
        outcome: CentredOutcome,
        splits: RepeatedSplits,
        found: list[Caution],
    ) -> list[Caution]:
        """Add to the cautions `found` the calls that cure them, and those from trials."""
        found = [self._with_formula(stage, caution) for caution in found]
        if stage.settings.balancing == "mixture":
            found += self._try_group_means(stage, splits)
        if stage.settings.learners:
            found += self._try_default_models(stage, outcome, splits)
        if stage.settings.outcome is None:
            found += self._try_squares(stage, outcome, splits)
        return found

    def _formula(
        self, covariates: str = "", statistics: str = "", effects: str = ""
    ) -> str:
        """Write the user's formula with further terms, or with other effects."""
        first, own_effects, *third = split(self.source.formula.text, "|")
        parts = [[first, covariates], [effects or own_effects], [*third, statistics]]
        return " | ".join(" + ".join(filter(None, p)) for p in parts if any(p))

    def _with_formula(self, stage: FirstStage, caution: Caution) -> Caution:
        """Complete the cautions whose advice is another formula."""
        source, values = self.source, caution.values
        if caution.is_a(cautions.poor_overlap_of_movers):
            if formula := did_formula_if_staggered(source, stage.panel):
                return caution.with_values(cure=None, did_formula=formula)
        elif caution.is_a(cautions.too_many_balancing_scores) and values["from_effect"]:
            name, left = values["effect"], values["scores"] - values["from_effect"] + 2
            numeric = name in source.frame and is_numeric(source.frame[name])
            if numeric and left <= most_scores(values["movers"]):
                unit, time = ":".join(map(quote, source.unit_key or ())), quote(name)
                formula = self._formula(f"{time} + I({time}**2)", effects=unit)
                return caution.with_values(trend=Cure(formula=formula))
        return caution

    def _shift(
        self,
        stage: FirstStage,
        splits: RepeatedSplits,
        formula: str | None,
        could_be_chance: bool = False,
        **changes: Any,
    ) -> _Shift | None:
        """Refit with another formula or other settings, and return a shift that matters."""
        own, count = stage.panel, 1 if stage.settings.learners else _MOST_SPLITS
        count = min(count, len(splits.values))
        settings = replace(stage.settings, repeats=count, target="population")
        estimate = float(np.mean(splits.values[:count]))
        whole = splits.averaged().influence[:, 0]
        influence = whole[np.argsort(stage.sample.units)]
        try:
            other = own if formula is None else self._read(formula, own)
            if (stride := len(own) // _TRIAL_ROWS) > 1:
                rows = own.unit.expand(np.arange(own.unit.size) % stride == 0)
                other, could_be_chance = other.take(rows), True
                before = mundlak_estimate(own.take(rows), settings)
                estimate, influence = before.params[0], before.influence.scores[:, 0]
            after = mundlak_estimate(other, replace(settings, **changes))
        except (IdentificationError, PanelDataError):
            return None
        size, error = float(after.params[0] - estimate), float(np.linalg.norm(whole))
        noise = np.linalg.norm(after.influence.scores[:, 0] - influence)
        if abs(size) <= max(
            _LARGE_SHIFT * error, _SIGNIFICANT * noise * could_be_chance
        ):
            return None
        return _Shift(size, abs(size) / error) if error > 0 else None

    def _read(self, formula: str, like: Panel) -> Panel:
        """Read another formula of the same variables, on the rows of the panel `like`."""
        panel = read_panel(self.source.with_formula(formula), self.needs)
        if len(panel) > len(like):  # some rows lack a cluster
            return panel.take(np.isin(panel.rows, like.rows))
        return panel

    def _try_squares(
        self, stage: FirstStage, outcome: CentredOutcome, splits: RepeatedSplits
    ) -> Iterator[Caution]:
        """Add the squares that predict the outcome, of covariates that are in one term."""
        x, terms = stage.panel.x, parse_terms(self.source.formula.regressors).terms
        atoms = {t.name: t.atoms[0].written for t in terms if len(t.atoms) == 1}
        variables = [x.variables(j) for j in range(len(x.names))]
        names = [
            name
            for name in curved_covariates(stage, outcome)
            if name in atoms
            and sum(bool(v & variables[x.names.index(name)]) for v in variables) == 1
        ]
        if not names:
            return
        inner = (atoms[name].replace("{", "(").replace("}", ")") for name in names)
        formula = self._formula(" + ".join(f"I({text}**2)" for text in inner))
        if shift := self._shift(stage, splits, formula):
            yield cautions.outcome_curved_in_covariates(
                stage.panel.outcome, names, *shift, Cure(formula=formula)
            )

    def _try_default_models(
        self, stage: FirstStage, outcome: CentredOutcome, splits: RepeatedSplits
    ) -> Iterator[Caution]:
        """Replace the learners that predict worse than the default models."""
        worse = worse_learners(stage, outcome)
        changes: dict[str, Any] = dict.fromkeys(worse)
        if worse and (shift := self._shift(stage, splits, None, **changes)):
            cure = stage.settings.cure(**changes)
            yield cautions.learners_worse_than_defaults(worse, *shift, cure)

    def _try_group_means(
        self, stage: FirstStage, splits: RepeatedSplits
    ) -> Iterator[Caution]:
        """Balance on the sums that the mixture reads: those of x and of w x."""
        formula, x = self.source.formula, stage.features.covariates
        treatment, *terms = parse_terms(formula.regressors).terms
        varying = {
            term
            for term, column in zip(x.terms, x.values.T, strict=True)
            if stage.sample.groups.varies(column).any()
        }
        present = {t.name for t in parse_terms(formula.third or "1").terms}
        products = [
            f"{treatment.text}:{term.text}"
            for term in terms
            if term.name in varying and f"{treatment.name}:{term.name}" not in present
        ]
        text = self._formula(statistics=" + ".join(products))
        if shift := self._shift(stage, splits, text, True, balancing="means"):
            cure = stage.settings.cure(formula=text, balancing="means")
            yield cautions.types_do_not_balance(stage.settings.n_types, *shift, cure)
