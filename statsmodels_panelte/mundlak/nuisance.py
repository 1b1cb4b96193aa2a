"""The first stage: the propensity score, the overlap set and the outcome models."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..panel.data import Panel
from ..support.errors import IdentificationError, listing
from ..support.types import Array
from .balancing import Features, build_features
from .default_models import cross_fit_linear, cross_fit_logit, pooled_logit
from .implicit_matrix import Design
from .interactions import learner_table
from .learners import Learner, cross_fit_learner
from .options import MundlakSettings
from .sample import Sample, mover_sample

# A score on a bound of the overlap set is inside, whatever the rounding, but one
# that stands for 0 or 1 never is.
_ROUNDING = 1e-9
_CERTAIN = 1e-6


@dataclass(eq=False)
class FirstStage:
    """Cross-fitted models on the movers of one panel. Each is fitted on first use."""

    panel: Panel
    settings: MundlakSettings
    sample: Sample
    features: Features
    warnings: list[str] = field(default_factory=list)

    @staticmethod
    def of(panel: Panel, settings: MundlakSettings) -> "FirstStage":
        """Choose the rows, the folds and the balancing scores."""
        random_rows = bool(settings.learners) or settings.balancing == "select"
        sample = mover_sample(panel, settings.folds, settings.seed, random_rows)
        return FirstStage(
            panel, settings, sample, build_features(panel, sample, settings)
        )

    @cached_property
    def design(self) -> Design:
        """The default models' columns."""
        return Design(self.sample, self.features, self.settings.binary)

    @cached_property
    def _table(self) -> Array:
        return learner_table(self.sample, self.features, self.settings.binary)

    def _learn(self, learner: Learner, target: Array, arms: list[Array]) -> list[Array]:
        seed, n_jobs = self.settings.seed, self.settings.n_jobs
        return cross_fit_learner(
            learner, self._table, target, arms, self.sample, seed, n_jobs
        )

    @cached_property
    def propensity(self) -> Array:
        """e(x, s); for a treatment that is not binary, its conditional mean."""
        d, features = self.sample.d, self.features
        if learner := self.settings.propensity:
            (fitted,) = self._learn(learner, d, [np.ones(len(d), dtype=bool)])
            return fitted.clip(0, 1) if self.settings.binary else fitted
        if features.share_is_exact:
            assert features.share is not None
            # The treated share solves the likelihood equations of every fold.
            return self.sample.groups.expand(features.share)
        if not self.settings.binary:
            centre = self.sample.weights @ d
            return centre + cross_fit_linear(self.design, d - centre)
        e, converged = cross_fit_logit(self.design, d, self.settings.n_jobs)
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
        return pooled_logit(self.design, self.sample.d)

    @property
    def raw_y(self) -> Array:
        """A copy of the sample's outcomes."""
        return self.panel.y[self.sample.rows]

    @property
    def y(self) -> Array:
        """The same less their mean, so that a large level costs no digits."""
        centre, y = self._centre, self.raw_y
        y -= centre
        return y

    @cached_property
    def _centre(self) -> float:
        return float(self.sample.weights @ self.raw_y)

    def outcome_means(self, arms: list[Array]) -> list[Array]:
        """Predict `y` in every row, once from the rows of each mask."""
        if learner := self.settings.outcome:
            fitted = self._learn(learner, self.raw_y, arms)
            return [values - self._centre for values in fitted]
        y = self.y
        return [cross_fit_linear(self.design, y, arm) for arm in arms]

    @cached_property
    def inside(self) -> Array:
        """A_i: whether each row is in the overlap set (Assumption 3.4)."""
        e, (low, high) = self.propensity, self.settings.overlap
        inside = e >= max(low - _ROUNDING, _CERTAIN)
        inside &= e <= min(high + _ROUNDING, 1 - _CERTAIN)
        treated = np.count_nonzero(inside & (self.sample.d == 1))
        controls = np.count_nonzero(inside) - treated
        if not (treated and controls):
            raise IdentificationError(
                f"No overlap: of the movers' {len(e):,} rows, {treated:,} treated and "
                f"{controls:,} untreated ones have a propensity score in [{low:g}, "
                f"{high:g}]. {self.overlap_advice()}"
            )
        return inside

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

    def inverse_weights(self) -> tuple[Array, Array]:
        """Return A w / e and A (1 - w) / (1 - e)."""
        d, e = self.sample.d, np.where(self.inside, self.propensity, 0.5)
        return self.inside * d / e, self.inside * (1 - d) / (1 - e)
