"""The first stage: the propensity score and the overlap set, on one split into folds."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...panel.data import Panel
from ...support.errors import IdentificationError, listing
from ...support.types import Array
from .balancing import Features, build_features
from .default_models import cross_fit_linear, cross_fit_logit, pooled_logit
from .implicit_matrix import Design
from .interactions import learner_table
from .learners import Learner, cross_fit_learner
from .options import MundlakSettings
from .sample import Order, Sample, mover_sample

# A score on a bound of the overlap set is inside, whatever the rounding, but one
# that stands for 0 or 1 never is.
_ROUNDING = 1e-9
_CERTAIN = 1e-6


@dataclass(eq=False)
class FirstStage:
    """Cross-fitted models on the movers of one panel. Each is fitted on first use.

    A later split has an `order`, and the `first` one, whose pooled fit it shares.
    """

    panel: Panel
    settings: MundlakSettings
    sample: Sample
    features: Features
    warnings: list[str] = field(default_factory=list)
    order: Order | None = None
    first: "FirstStage | None" = None

    @staticmethod
    def of(panel: Panel, settings: MundlakSettings) -> "FirstStage":
        """Choose the rows, the folds and the balancing scores."""
        random_rows = bool(settings.learners) or settings.balancing == "select"
        sample = mover_sample(panel, settings.folds, settings.seed, random_rows)
        return FirstStage(
            panel, settings, sample, build_features(panel, sample, settings)
        )

    def split_again(self, number: int) -> "tuple[FirstStage, Order]":
        """Return the stage of a later split, which has a seed of its own."""
        seed = np.random.SeedSequence([self.settings.seed, number]).generate_state(1)
        settings = replace(self.settings, seed=int(seed[0]))
        sample, order = self.sample.split_again(settings.folds, settings.seed)
        features = self.features.reordered(order)
        stage = FirstStage(
            self.panel, settings, sample, features, self.warnings, order, self
        )
        return stage, order

    def with_mean_of(self, propensities: dict[int, Array]) -> "FirstStage":
        """Return a stage whose propensity scores are the means of the splits'."""
        if len(propensities) == 1:
            self.propensity = propensities[0]
            return self
        stage = replace(self)
        stage.propensity = np.mean(list(propensities.values()), axis=0)
        return stage

    @cached_property
    def design(self) -> Design:
        """The default models' columns."""
        if self.first and self.order:
            return self.first.design.reordered(self.sample, self.order)
        return Design(self.sample, self.features, self.settings.binary)

    @cached_property
    def _table(self) -> Array:
        return learner_table(self.sample, self.features, self.settings.binary)

    def learn(
        self, learner: Learner, target: Array, arms: list[int | None]
    ) -> list[Array]:
        """Predict `target` in every row, once from each arm; None stands for both."""
        seed, n_jobs = self.settings.seed, self.settings.n_jobs
        return cross_fit_learner(
            learner, self._table, target, arms, self.sample, seed, n_jobs
        )

    @cached_property
    def propensity(self) -> Array:
        """e(x, s); for a treatment that is not binary, its conditional mean."""
        d, features = self.sample.d, self.features
        if learner := self.settings.propensity:
            (fitted,) = self.learn(learner, d, [None])
            return fitted.clip(0, 1) if self.settings.binary else fitted
        if features.share_is_exact:
            assert features.share is not None
            # The treated share solves the likelihood equations of every fold.
            return self.sample.groups.expand(features.share)
        if not self.settings.binary:
            centre = self.sample.weights @ d
            return centre + cross_fit_linear(self.design, d - centre, None)
        e, converged = cross_fit_logit(self.design, self.settings.n_jobs)
        if not converged:
            self.warnings.append(
                "The propensity logit did not converge. Look for covariates that "
                f"nearly separate {self.panel.treatment!r}."
            )
        return e

    @cached_property
    def pooled_propensity(self) -> Array:
        """The default logit's e(x, s) without cross-fitting."""
        if self.sample.folds == 1 or self.features.share_is_exact:
            return self.propensity
        if self.first and self.order:
            return self.first.pooled_propensity[self.order.rows]
        return pooled_logit(self.design)

    @property
    def y(self) -> Array:
        """A copy of the sample's outcomes."""
        return self.panel.y[self.sample.rows]

    @cached_property
    def inside(self) -> Array:
        """A_i: whether each row is in the overlap set (Assumption 3.4)."""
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
    def on_set(self) -> Array:
        """A_i over its mean."""
        return self.inside / self.share_inside

    def overlap_advice(self) -> str:
        """Say what makes the treatment predictable, and what to do about it."""
        sample, features = self.sample, self.features
        groups, x = sample.groups, features.covariates
        moves = sample.d - groups.expand(groups.mean(sample.d))
        strength: dict[str, float] = {}
        columns = list(zip(x.terms, x.values.T, strict=True))
        if (periods := features.periods) is not None:
            columns.append((periods.name, periods.expand(periods.mean(moves))))
        for term, values in columns:
            within = values - groups.expand(groups.mean(values))
            explained = (within @ moves) ** 2 / (within @ within or np.inf)
            strength[term] = strength.get(term, 0) + explained / (moves @ moves)
        top = max(strength.values(), default=0)
        if top < 0.05:
            return "Widen `overlap`, or use fewer balancing scores."
        guilty = [term for term, share in strength.items() if share > top / 2]
        return (
            f"Within groups, {self.panel.treatment!r} is separated or nearly so, most "
            f"of all by {listing(guilty)}. Remove or coarsen such terms, or widen "
            "`overlap`; for staggered adoption, use wfe."
        )

    def inverse_weights(self, arm: int, rows: slice = slice(None)) -> Array:
        """Return A w / e for arm 1, and A (1 - w) / (1 - e) for arm 0."""
        chance = self.propensity[rows].copy() if arm else 1 - self.propensity[rows]
        np.maximum(chance, _CERTAIN / 2, out=chance)  # binds only outside the set
        counted = self.inside[rows] & self.sample.arms[arm][rows]
        return np.divide(counted, chance, out=chance)
