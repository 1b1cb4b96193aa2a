"""Grouping the effects of a staggered treatment (Callaway and Sant'Anna 2021, section 3).

A *cohort* is the set of units that switch in the same period g. Its effect e periods
later is a *cell*, ATT(g, g + e). Every aggregate is a mean of cells from e = 0 on, in
which a cell is weighted by the total sampling weight of the switchers behind it::

    by="cohort"     the cells with the same g
    by="calendar"   the cells with the same g + e
    by="cell"       each cell alone
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..panel.data import Panel
from ..support.types import Array
from .covariance import Covariance, DegreesOfFreedom
from .estimate import Estimate
from .influence import Influence

GROUPINGS = ("event", "cohort", "calendar", "cell")


def period_label(value: object) -> str:
    """Spell a period briefly: a date at midnight loses its time."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)


class EffectGroup(NamedTuple):
    """The cells that are averaged into one parameter of an aggregate.

    Attributes
    ----------
    level : str
        The moderator's level, as in `Horizon`.
    cohort, period : int or None
        The codes, in ``panel.periods``, of the first treated period and of the period of
        the outcome. One that is averaged over is None.
    """

    level: str
    cohort: int | None
    period: int | None

    @classmethod
    def of(cls, by: str, cohort: int, horizon: int, level: str = "") -> "EffectGroup":
        """Return the group of a cohort's effect `horizon` periods after its switch."""
        return cls(
            level,
            None if by == "calendar" else int(cohort),
            None if by == "cohort" else int(cohort + horizon),
        )

    def name(self, panel: Panel, treatment: str | None = None) -> str:
        """Name the parameter, such as ``d[cohort=2005]``. It is the same in a resample."""
        parts = [
            f"{label}={period_label(panel.periods.levels[code]).removesuffix('.0')}"
            for label, code in (("cohort", self.cohort), ("period", self.period))
            if code is not None
        ]
        name = f"{treatment or panel.treatment}[{', '.join(parts)}]"
        return f"{name}[{self.level}]" if self.level else name


@dataclass
class GroupedEffects:
    """What an estimate of grouped effects says of them, as its ``details``.

    Attributes
    ----------
    groups : dict
        The `EffectGroup` of each causal parameter, by its name, in any order.
    switchers : dict
        By the parameter's name, the total weight of the switchers in its cells.
    cohort_sizes : dict or None
        Only for ``by="cohort"``: by the parameter's name, each unit's sampling weight if
        it is in that cohort and zero otherwise, for all the panel's units. The average
        effect weights the cohorts by the totals of these.
    """

    groups: dict[str, EffectGroup]
    switchers: dict[str, float]
    cohort_sizes: dict[str, Array] | None = None

    def on_partition(self, panel: Panel, estimate: Estimate) -> Estimate:
        """Attach these to a partition's estimate, in the form that reaches the client.

        The groups become its ``stats``, and the cohorts' sizes the influence of an
        auxiliary estimate.
        """
        if self.cohort_sizes is not None:
            sizes = np.array([self.cohort_sizes[name] for name in estimate.names]).T
            influence = Influence(sizes, rows=panel.unit.first, per_unit=True)
            sized = replace(estimate, influence=influence, correction=None)
            estimate = replace(estimate, auxiliary=(sized,))
        return estimate.with_record(replace(self, cohort_sizes=None), None)

    @staticmethod
    def of(estimate: Estimate) -> "GroupedEffects":
        """Read them from an estimate in memory, or from one that was `on_partition`."""
        found: GroupedEffects = estimate.details or estimate.stats
        if estimate.details is None and estimate.auxiliary:
            sizes = estimate.auxiliary[0].influence.scores.T
            found.cohort_sizes = dict(zip(estimate.names, sizes, strict=True))
        return found


@dataclass(eq=False)
class SelectedDegreesOfFreedom(DegreesOfFreedom):
    """The degrees of freedom of some of a fit's parameters, at the positions `kept`."""

    whole: DegreesOfFreedom
    kept: Array

    def _padded(self, contrasts: Array) -> Array:
        padded = np.zeros((*contrasts.shape[:-1], len(self.whole.each)))
        padded[..., self.kept] = contrasts
        return padded

    def of(self, contrast: Array) -> float:
        """Return the degrees of freedom of a weighted sum."""
        return self.whole.of(self._padded(contrast))

    def joint(self, contrasts: Array) -> float:
        """Return the degrees of freedom of a test of several sums at once."""
        return self.whole.joint(self._padded(contrasts))

    def without_data(self) -> "SelectedDegreesOfFreedom":
        """Return what ``remove_data`` keeps."""
        return replace(self, whole=self.whole.without_data())


def selected(
    estimate: Estimate, covariance: Covariance, names: list[str]
) -> tuple[Estimate, Covariance]:
    """Keep the effects `names`, in that order, with their influence and covariance."""
    kept = np.array([estimate.names.index(name) for name in names])
    influence, df = estimate.influence, covariance.effective_df
    if influence.bread is not None:
        influence = replace(influence, bread=influence.bread[kept])
    elif names != estimate.names and len(influence):
        influence = replace(influence, scores=influence.scores[:, kept])
    return (
        Estimate(
            estimate.params[kept],
            names,
            names,
            influence,
            estimate.sample,
            estimate.about,
            covariance=estimate.covariance,
        ),
        replace(
            covariance,
            matrix=covariance.matrix[np.ix_(kept, kept)],
            draws=None if covariance.draws is None else covariance.draws[:, kept],
            effective_df=df and SelectedDegreesOfFreedom(df.each[kept], df, kept),
        ),
    )
