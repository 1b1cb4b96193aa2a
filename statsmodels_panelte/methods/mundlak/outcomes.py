"""The outcome as the estimators see it, and the models of it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...support.errors import PanelDataError
from ...support.types import Array
from .default_models import cross_fit_linear
from .levels import WithinRegression
from .nuisance import FirstStage
from .sample import Order

# A learner gets this many binary digits of an absorbed outcome. The last few hold the
# rounding error of the levels, and a tree would break its ties by that.
_DIGITS = 22


@dataclass(eq=False)
class Outcome:
    """An outcome on the movers' rows: ``raw = values + levels``.

    Attributes
    ----------
    raw : ndarray or None
        Kept only for a learner of the outcome.
    levels : ndarray
        Each group's level; with ``levels="keep"``, the overall mean for all.
    within : WithinRegression or None
        Where the levels come from, if they are absorbed.
    order : Order or None
        Where these rows and groups are in `within`, if not in the same places.
    refused : list of str
        The name of the learner, once it has proved unable to fit `values`.
    """

    raw: Array | None
    values: Array
    levels: Array
    within: WithinRegression | None
    order: Order | None = None
    refused: list[str] = field(default_factory=list)

    @staticmethod
    def of(stage: FirstStage, raw: Array) -> "Outcome":
        """Take the levels out of `raw`, which is laid out for the first split."""
        kept = None if stage.settings.outcome is None else raw
        if stage.settings.levels == "absorb":
            within = WithinRegression(stage.design, raw)
            return Outcome(kept, within.outcome, within.levels, within)
        centre = stage.sample.weights @ raw
        return Outcome(
            kept, raw - centre, np.full(len(stage.sample.units), centre), None
        )

    def on(self, stage: FirstStage) -> "Outcome":
        """Lay the outcome out for the split of `stage`."""
        if (order := stage.order) is None:
            return self
        raw = None if self.raw is None else self.raw[order.rows]
        values, levels = self.values[order.rows], self.levels[order.groups]
        return replace(self, raw=raw, values=values, levels=levels, order=order)

    def correction(self, pull: Array) -> Array:
        """Return `WithinRegression.correction`, in this split's order."""
        assert self.within is not None
        if self.order is None:
            return self.within.correction(pull)
        first = np.empty_like(pull)
        first[self.order.groups] = pull
        return self.within.correction(first)[self.order.groups]

    def predictions(self, stage: FirstStage, arms: list[int | None]) -> list[Array]:
        """Predict `values` in every row, once from each arm; None stands for both.

        A classifier, or a model of counts, can only fit the outcome itself. A linear
        model of the levels is then subtracted from its predictions.
        """
        if (learner := stage.settings.outcome) is None:
            return [cross_fit_linear(stage.design, self.values, arm) for arm in arms]
        assert self.raw is not None
        if self.within is None:
            return [mu - self.levels[0] for mu in stage.learn(learner, self.raw, arms)]
        if not (learner.classifies or self.refused):
            try:
                with np.errstate(invalid="ignore", divide="ignore"):
                    return stage.learn(learner, _rounded(self.values), arms)
            except ValueError as error:
                if self.raw.min() < 0:
                    raise PanelDataError(
                        f"The `outcome` model {learner.name} failed on values as low as "
                        f"{self.raw.min():.3g} ({error}). Use a regressor that takes them."
                    ) from error
        fitted = stage.learn(learner, self.raw, arms)
        self.refused[:] = [learner.name]
        levels = stage.sample.groups.expand(self.levels)
        return [
            mu - cross_fit_linear(stage.design, levels, arm)
            for mu, arm in zip(fitted, arms, strict=True)
        ]


def _rounded(values: Array) -> Array:
    step = np.ldexp(1.0, np.frexp(values.std())[1] - _DIGITS)
    return np.round(values / step) * step
