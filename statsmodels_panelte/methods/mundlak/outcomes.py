"""The outcome less its groups' levels, and the outcome models mu(w, x, s)."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...stages.cross_fitting.folds import SplitOrder
from ...stages.cross_fitting.learners import Learner
from ...support.errors import PanelDataError
from ...support.types import Array
from .levels import WithinRegression
from .nuisance import FirstStage

# An outcome less its levels is rounded to this many binary digits for a learner. Further
# digits hold the rounding error of the levels, by which a tree would break its ties.
_DIGITS = 22


@dataclass(eq=False)
class CentredOutcome:
    """An outcome on the movers' rows, split as ``raw = values + levels``.

    Attributes
    ----------
    raw : ndarray or None
        The outcome itself. It is kept only if a learner may have to be fitted to it.
    values : ndarray
        The outcome less its group's level.
    levels : ndarray
        Each group's level. With ``levels="keep"``, it is the overall mean for all groups.
    within : WithinRegression or None
        The regression that estimated the levels, if they are absorbed.
    order : SplitOrder or None
        For a later split, the positions of its rows and groups in `within`.
    fitted_raw : list of str
        The learner's name, once it has proved unable to fit `values` and was fitted to
        `raw` instead. All splits share this list.
    learned : dict
        A learner's predictions on the first split, by arm.
    """

    raw: Array | None
    values: Array
    levels: Array
    within: WithinRegression | None
    order: SplitOrder | None = None
    fitted_raw: list[str] = field(default_factory=list)
    learned: dict[int | None, Array] = field(default_factory=dict)

    @staticmethod
    def of(stage: FirstStage, raw: Array) -> "CentredOutcome":
        """Take the levels out of `raw`, whose rows are in the first split's order."""
        kept = None if stage.settings.outcome is None else raw
        if stage.settings.levels == "absorb":
            within = WithinRegression(stage.design, raw)
            return CentredOutcome(kept, within.outcome, within.levels, within)
        centre = stage.sample.weights @ raw
        return CentredOutcome(
            kept, raw - centre, np.full(len(stage.sample.units), centre), None
        )

    def on(self, stage: FirstStage) -> "CentredOutcome":
        """Return the outcome with its rows in the order of the split of `stage`."""
        if (order := stage.order) is None:
            return self
        raw = None if self.raw is None else self.raw[order.rows]
        values, levels = self.values[order.rows], self.levels[order.groups]
        return replace(self, raw=raw, values=values, levels=levels, order=order)

    def correction(self, derivative: Array) -> Array:
        """Return `WithinRegression.correction`, in this split's order."""
        assert self.within is not None
        if self.order is None:
            return self.within.correction(derivative)
        first = np.empty_like(derivative)
        first[self.order.groups] = derivative
        return self.within.correction(first)[self.order.groups]

    def predictions(self, stage: FirstStage, arms: list[int | None]) -> list[Array]:
        """Cross-fit ``mu(w, x, s) = E[Y | w, x, s]`` for each of `arms`, to predict `values`.

        An arm of None fits ``E[Y | x, s]`` on all rows. A classifier or a model of counts
        cannot fit an outcome less its levels. It is fitted to the outcome itself, and a linear
        model of the levels is then subtracted from its predictions.
        """
        if (learner := stage.settings.outcome) is None:
            return [stage.design.linear_model(arm).predict(self.values) for arm in arms]
        means = self._learned(stage, learner, arms)
        if self.order is None:
            self.learned.update(zip(arms, map(np.copy, means), strict=True))
        return means

    def _learned(
        self, stage: FirstStage, learner: Learner, arms: list[int | None]
    ) -> list[Array]:
        assert self.raw is not None
        if self.within is None:
            return [mu - self.levels[0] for mu in stage.learn(learner, self.raw, arms)]
        if not (learner.classifies or self.fitted_raw):
            try:
                with np.errstate(invalid="ignore", divide="ignore"):
                    return stage.learn(learner, _rounded(self.values), arms)
            except PanelDataError:
                raise
            except ValueError as error:
                failure = error
            if (lowest := self.raw.min()) < 0:
                # If the sign is not the cause, this raises the learner's own error.
                stage.learn(learner, self.raw - lowest + 1, arms)
                raise PanelDataError(
                    f"The `outcome` model {learner.name} failed on values as low as "
                    f"{lowest:.3g} ({failure}). Use a regressor that takes them."
                ) from failure
        fitted = stage.learn(learner, self.raw, arms)
        self.fitted_raw[:] = [learner.name]
        levels = stage.sample.groups.expand(self.levels)
        return [
            mu - stage.design.linear_model(arm).predict(levels)
            for mu, arm in zip(fitted, arms, strict=True)
        ]


def _rounded(values: Array) -> Array:
    step = np.ldexp(1.0, np.frexp(values.std())[1] - _DIGITS)
    return np.round(values / step) * step
