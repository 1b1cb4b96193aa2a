"""One regression of a design, and the steps that the designs of two arms share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...inference.regression import dropped_warning
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError
from ...support.stepwise import Stepwise
from ...support.types import Array
from .arms import Arms, Solution, row_weights
from .influence import arm_influence
from .small_sample import Terms

MAX_LEVELS = 50

Rows = TypeVar("Rows")


class Tally(NamedTuple):
    """Who is behind one effect.

    `targets` counts the switches, or the rows whose effect is averaged, and `mass` is
    their weight. `controls` counts units. Of those, `movers` have switched by the
    horizon, and they carry `moved` of the controls' weight.
    """

    targets: int
    mass: float
    controls: int = 0
    movers: int = 0
    moved: float = 0.0


@dataclass
class Piece:
    """One horizon, within one level of the moderator.

    Attributes
    ----------
    influence : ndarray
        By unit or by row, for each parameter.
    used : ndarray
        A mask of the panel's rows.
    size : (int, int)
        The regression's rows and parameters, absorbed ones included.
    weights : ndarray or None
        The paper's W on the panel's rows, at horizon 0.
    matched : bool
        Whether it is a placebo on an outcome that was matched on.
    correction : float
        What ``adjust=True`` would add to the effect.
    pooled : int
        The comparisons that entropy weights balance only together.
    """

    params: Array
    names: list[str]
    influence: Array
    terms: list[Terms]
    used: Array
    size: tuple[int, int]
    tally: Tally
    weights: Array | None = None
    treated_rows: Array | None = None
    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    level: str = ""
    horizon: int = 0
    matched: bool = False
    correction: float = 0.0
    pooled: int = 0


@dataclass
class DesignFit:
    """What a design has estimated.

    Attributes
    ----------
    effects : list of Piece
        One for each horizon and level of the moderator that has an estimate.
    failures : dict
        For each level that has none, the reason. Without a moderator the level is "".
    warnings : list of Caution
        Those that concern no single effect.
    """

    effects: list[Piece] = field(default_factory=list)
    failures: dict[str, IdentificationError] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class OnePass(Stepwise[Panel, Rows, Any, DesignFit]):
    """A design that needs one round of sums. Its state is their total."""

    def start(self) -> None:
        """Return the state before any data have been seen."""

    def finished(self, state: Any) -> bool:
        """Tell whether the sums are known."""
        return state is not None

    def update(self, state: Any, total: Any) -> Any:
        """Keep the total of the sums."""
        return total

    def describe(
        self, rows: Rows, state: Any, result: DesignFit, total: Any
    ) -> DesignFit:
        """Return the fit as it is, since the sums have told everything."""
        return result


def fit_each_level(panel: Panel, fit: Callable[[str, Array], Piece]) -> DesignFit:
    """Call `fit` with each level of the moderator and its rows, and record failures."""
    result = DesignFit()
    for level, eligible in levels(panel):
        try:
            result.effects.append(replace(fit(level, eligible), level=level))
        except IdentificationError as error:
            result.failures[level] = error
    return result


def levels(panel: Panel) -> list[tuple[str, Array]]:
    """List the moderator's levels with their rows; without one, all rows."""
    if panel.by is None:
        return [("", np.ones(len(panel), dtype=bool))]
    by = panel.by
    if by.size > MAX_LEVELS:
        raise PanelDataError(
            f"The moderator {by.name!r} has {by.size:,} values; the limit is {MAX_LEVELS}. "
            "Group them first, for example with pd.qcut."
        )
    return [(f"{by.name}={level}", by.codes == j) for j, level in enumerate(by.levels)]


def owners_of(panel: Panel, rows: Array, by_row: bool) -> Groups:
    """Group some of the panel's rows by unit, or else leave each on its own."""
    if by_row:
        return Groups(rows, len(panel))
    return Groups(panel.unit.codes[rows], panel.unit.size)


def covariate_sizes(panel: Panel) -> Array:
    """Return each covariate's largest absolute value."""
    x = panel.x.values[:, 1:]
    return np.maximum(x.max(axis=0, initial=0), -x.min(axis=0, initial=0))


def arm_piece(
    panel: Panel, arms: Arms, solution: Solution, names: Sequence[str], by_row: bool
) -> tuple[Piece, Array]:
    """Describe a solved comparison of arms, with no row marked used; and its weights."""
    sums, owners = solution.sums, owners_of(panel, arms.rows, by_row)
    influence, terms = arm_influence(arms, solution, owners)
    counts = sums.counts[sums.contested]
    piece = Piece(
        solution.params,
        [names[j] for j in solution.kept],
        influence,
        terms,
        np.zeros(len(panel), dtype=bool),
        (int(counts.sum()), len(solution.params) + len(counts)),
        Tally(int(counts[:, list(arms.targets)].sum()), float(sums.claims.sum())),
        warnings=dropped_warning(names, solution.kept),
    )
    return piece, row_weights(arms, sums)
