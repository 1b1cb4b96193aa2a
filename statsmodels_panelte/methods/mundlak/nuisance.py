"""The first stage: the propensity score and the overlap set, on one split into folds."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...panel.data import Panel
from ...stages.cross_fitting.folds import SplitOrder
from ...stages.cross_fitting.learners import Learner, cross_fit_learner
from ...stages.cross_fitting.repeats import seed_of_split
from ...support.cautions import Caution
from ...support.errors import IdentificationError
from ...support.types import Array
from .balancing import Features, build_features
from .cautions import mundlak_logit_not_converged, separating_terms
from .design import MundlakDesign
from .interactions import learner_table
from .options import TRIMMED, MundlakSettings
from .sample import MoverSample, mover_sample, period_reveals_treatment

# A propensity score within `_ROUNDING` of a bound of the overlap set is inside the set.
# One within `_CERTAIN` of 0 or 1 comes from separation, and is never inside.
_ROUNDING = 1e-9
_CERTAIN = 1e-6


@dataclass(eq=False)
class FirstStage:
    """The propensity score and the overlap set on one split. Each is fitted on first use.

    Attributes
    ----------
    panel, settings, sample, features
        The data, the options, the movers with their folds, and the models' arguments.
    warnings : list of Caution
        The cautions from fitting. All splits add to the same list.
    first : FirstStage or None
        For a later split, the first one, whose work it reuses where folds do not matter.
    order : SplitOrder or None
        For a later split, the positions of its rows and groups in the first one.
    """

    panel: Panel
    settings: MundlakSettings
    sample: MoverSample
    features: Features
    warnings: list[Caution] = field(default_factory=list)
    order: SplitOrder | None = None
    first: "FirstStage | None" = None

    @staticmethod
    def of(panel: Panel, settings: MundlakSettings) -> "FirstStage":
        """Choose the rows, the folds and the balancing scores."""
        sort_rows = bool(settings.learners) or settings.balancing == "select"
        sample = mover_sample(panel, settings.folds, settings.seed, sort_rows)
        return FirstStage(
            panel, settings, sample, build_features(panel, sample, settings)
        )

    def split_again(self, number: int) -> "tuple[FirstStage, SplitOrder]":
        """Return the stage of a later split, which has a seed of its own."""
        settings = replace(
            self.settings, seed=seed_of_split(self.settings.seed, number)
        )
        sample, order = self.sample.split_again(settings.folds, settings.seed)
        features = self.features.reordered(order)
        stage = FirstStage(
            self.panel, settings, sample, features, self.warnings, order, self
        )
        return stage, order

    def with_settings(self, **changes: Any) -> "FirstStage":
        """Return a stage with other models, on the same rows, folds and columns."""
        stage = replace(self, settings=replace(self.settings, **changes), warnings=[])
        stage.design = self.design
        return stage

    def with_mean_of(self, propensities: dict[int, Array]) -> "FirstStage":
        """Return a stage whose propensity scores are the means of the splits'."""
        if len(propensities) == 1:
            self.propensity = propensities[0]
            return self
        stage = replace(self)
        stage.propensity = np.mean(list(propensities.values()), axis=0)
        return stage

    @cached_property
    def design(self) -> MundlakDesign:
        """The default models' columns."""
        if self.first and self.order:
            return self.first.design.reordered(self.sample, self.order)
        return MundlakDesign(self.sample, self.features, self.settings.binary)

    @cached_property
    def _table(self) -> Array:
        return learner_table(self.sample, self.features, self.settings.binary)

    def learn(
        self, learner: Learner, target: Array, arms: list[int | None]
    ) -> list[Array]:
        """Cross-fit a learner on each of `arms`, and predict `target` in every row.

        An arm is 0 for the untreated rows, 1 for the treated ones, or None for all.
        """
        return cross_fit_learner(
            learner,
            self._table,
            target,
            self.sample.folds,
            subsets=[None if arm is None else self.sample.arms[arm] for arm in arms],
            group_weights=self.sample.sampling,
            seed=self.settings.seed,
            n_jobs=self.settings.n_jobs,
        )

    @cached_property
    def uses_logit(self) -> bool:
        """Whether the model of the treatment is the default logit.

        Under staggered adoption with period effects, a logit would predict the treatment
        without error. "partial" then uses a linear model, as it does for a dose.
        """
        if self.first:
            return self.first.uses_logit
        settings = self.settings
        if settings.propensity or not settings.binary:
            return False
        return settings.estimator in TRIMMED or not period_reveals_treatment(self.panel)

    @cached_property
    def propensity(self) -> Array:
        """The cross-fitted propensity score, ``e(x, s) = P(W = 1 | x, s)`` (section 3.4).

        For a treatment that is not binary, it is ``E[W | x, s]`` (section 4.3).
        """
        d, features = self.sample.d, self.features
        if learner := self.settings.propensity:
            (fitted,) = self.learn(learner, d, [None])
            return fitted.clip(0, 1) if self.settings.binary else fitted
        if features.share_is_exact:
            assert features.share is not None
            # Without covariates, each group's share of treated rows solves the logit's
            # likelihood equations on every training set.
            return self.sample.groups.expand(features.share)
        if not self.uses_logit:
            centre = self.sample.weights @ d
            return centre + self.design.linear_model(None).predict(d - centre)
        e, converged = self.design.logit().predict(self.settings.n_jobs)
        if not converged:
            self.warnings.append(mundlak_logit_not_converged(self.panel.treatment))
        return e

    @cached_property
    def pooled_propensity(self) -> Array:
        """The default logit's e(x, s) without cross-fitting."""
        if self.sample.folds.count == 1 or self.features.share_is_exact:
            return self.propensity
        if self.first and self.order:
            return self.first.pooled_propensity[self.order.rows]
        return self.design.logit().predict_in_sample()

    @property
    def y(self) -> Array:
        """A copy of the sample's outcomes."""
        return self.panel.y.take(self.sample.rows)

    @cached_property
    def inside(self) -> Array:
        """A_i, the indicator of the overlap set: ``low <= e(x, s) <= high``.

        The paper takes this set as known (Assumption 3.4). Here it is estimated.
        """
        e, (low, high) = self.propensity, self.settings.overlap
        inside = e >= max(low - _ROUNDING, _CERTAIN)
        inside &= e <= min(high + _ROUNDING, 1 - _CERTAIN)
        treated = np.count_nonzero(inside & self.sample.arms[1])
        controls = np.count_nonzero(inside) - treated
        if not (treated and controls):
            raise IdentificationError(
                f"No overlap: of the movers' {len(e):,} rows, {treated:,} treated and "
                f"{controls:,} untreated ones have a propensity score in [{low:g}, "
                f"{high:g}]. {self.overlap_advice()}"
            )
        return inside

    @cached_property
    def share_inside(self) -> float:
        """The mean of A_i among the movers."""
        return float(self.sample.weights @ self.inside)

    @property
    def overlap_weights(self) -> Array:
        """A_i divided by its mean, which turns a mean into one over the overlap set."""
        return self.inside / self.share_inside

    def strongest_predictors(self) -> list[str]:
        """List the terms that best predict the treatment within groups.

        Each term is judged alone, by its within-group R-squared. Those with over half of
        the largest are listed, and none if the largest is below 5%.
        """
        sample, features = self.sample, self.features
        groups, x = sample.groups, features.covariates
        d_within = sample.d - groups.expand(groups.mean(sample.d))
        strength: dict[str, float] = {}
        columns = list(zip(x.terms, x.values.T, strict=True))
        if (periods := features.periods) is not None:
            columns.append((periods.name, periods.expand(periods.mean(d_within))))
        for term, values in columns:
            within = values - groups.expand(groups.mean(values))
            explained = (within @ d_within) ** 2 / (within @ within or np.inf)
            strength[term] = strength.get(term, 0) + explained / (d_within @ d_within)
        top = max(strength.values(), default=0)
        if top < 0.05:
            return []
        return [term for term, share in strength.items() if share > top / 2]

    def overlap_advice(self) -> str:
        """Say what makes the treatment predictable, and what to do about it."""
        cause = separating_terms(self.panel.treatment, self.strongest_predictors())
        linear = self.settings.cure(estimator="linear")
        return f"{cause}Mundlak's regression, {linear}, equals fe and needs no overlap."

    def inverse_weights(self, arm: int, rows: slice = slice(None)) -> Array:
        """Return ``A W / e`` for arm 1, and ``A (1 - W) / (1 - e)`` for arm 0 (Corollary 1)."""
        probability = self.propensity[rows].copy() if arm else 1 - self.propensity[rows]
        np.maximum(
            probability, _CERTAIN / 2, out=probability
        )  # binds only outside the set
        counted = self.inside[rows] & self.sample.arms[arm][rows]
        return np.divide(counted, probability, out=probability)
