"""The changes in the outcome at one horizon, and the effect that they give."""

from dataclasses import dataclass

from ...linalg.groups import Groups, take_rows
from ...support.types import Array
from .arms import Arms, ArmSums, ControlWeights, solve
from .comparisons import Comparisons
from .effects import EffectFit, arm_effect


@dataclass
class HorizonRows:
    """The switchers and controls that are compared at one horizon.

    Attributes
    ----------
    found : Comparisons
        All the candidates.
    horizon : int
        The outcome is read in period t + horizon, and compared with period t - 1.
    chosen : ndarray or slice
        The candidates that have a row in the regression.
    before, after : ndarray
        Their rows of the panel in those two periods.
    weighting : ControlWeights or None
        The weights of a first stage, if there is one.
    """

    found: Comparisons
    horizon: int
    chosen: Array | slice
    before: Array
    after: Array
    weighting: ControlWeights | None = None

    @classmethod
    def of(
        cls,
        found: Comparisons,
        horizon: int,
        chosen: Array,
        after: Array,
        weighting: ControlWeights | None = None,
    ) -> "HorizonRows":
        """Take the candidates that ``found.at(horizon)`` returned, or a subset of them.

        A `weighting` has an entry for every candidate, and must give zero weight to
        those that are not `chosen`. They then keep a row, with a change of zero.
        """
        if weighting is not None:
            later, after = after, found.before.copy()
            after[chosen] = later
        own = slice(None) if len(after) == len(found.rows) else chosen
        return cls(found, horizon, own, take_rows(found.before, own), after, weighting)

    @property
    def switches(self) -> Array:
        """Whether each row is a switcher's."""
        return take_rows(self.found.switches, self.chosen)

    def arms(self) -> Arms:
        """Return the changes in the outcome and the covariates, by cell and arm."""
        found, panel, mass = self.found, self.found.panel, None
        if self.weighting is not None:
            mass = self.weighting.weights
        elif panel.weights is not None:
            mass = found.mass[self.chosen]
        x = panel.x.values[:, 1:]
        return Arms(
            y=panel.y.take(self.after) - panel.y.take(self.before),
            x=take_rows(x, self.after) - take_rows(x, self.before),
            mass=mass,
            groups=Groups(take_rows(found.codes, self.chosen), 2 * found.cells.size),
            keys=found.keys,
            signs=found.signs,
            targets=(1,),
            sizes=found.sizes,
            rows=take_rows(found.rows, self.chosen),
            weighting=self.weighting,
        )


def horizon_effect(
    rows: HorizonRows, arms: Arms, sums: ArmSums, by_row: bool = False
) -> tuple[EffectFit, Array]:
    """Estimate one horizon's effect; also return each change's regression weight.

    Without covariates this is eq. 34-35 of Imai and Kim (2016) at horizon h::

        effect = mean over switchers (i, t) of
                 (y[i, t+h] - y[i, t-1]) - mean over its controls j of (y[j, t+h] - y[j, t-1])

    `arms` is ``rows.arms()``, perhaps with an adjusted outcome, and `sums` are its
    `ArmSums` over all the data. Some cell must have both arms.
    """
    found, panel = rows.found, rows.found.panel
    effect, weights = arm_effect(panel, arms, solve(sums), panel.x.names, by_row)
    effect.horizon = rows.horizon
    positive, switches = weights > 0, rows.switches
    some = slice(None) if positive.all() else positive
    effect.used[rows.before[some]] = effect.used[rows.after[some]] = True
    if rows.horizon:
        effect.used[arms.rows[some]] = True
    effect.treated_rows = arms.rows[positive & switches]
    side = effect.terms[0].sides[1]
    controls = side.owners[side.shares > 0]
    count = panel.unit.any(controls).sum() if by_row else len(controls)
    effect.counts = effect.counts._replace(controls=int(count))
    if rows.horizon > 0 and found.rules.controls == "any":
        switched = (
            positive & ~switches & (found.last_unchanged[rows.chosen] < rows.horizon)
        )
        effect.counts = effect.counts._replace(
            switched_controls=int(panel.unit.any(arms.rows[switched]).sum()),
            switched_share=float(weights @ switched) / effect.counts.mass,
        )
    return effect, weights
