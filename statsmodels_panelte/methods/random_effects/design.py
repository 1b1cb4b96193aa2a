"""The columns of a random-effects regression, split into unit means and deviations."""

from dataclasses import dataclass

import numpy as np

from ...columns.ids import Factor
from ...formula.limits import check_size
from ...panel.data import Panel
from ...support.errors import PanelDataError
from ...support.types import Array


@dataclass
class SplitColumns:
    """The columns [X, y], where X is the intercept, the dummies and the formula's terms.

    In that order, a term that is collinear with the dummies is the one to be dropped.

    Attributes
    ----------
    names : list of str
        The names of X.
    first_term : int
        The position of the treatment.
    means : ndarray
        Each unit's means, units by columns.
    deviations : ndarray
        Each row less its unit's means.
    """

    panel: Panel
    names: list[str]
    first_term: int
    means: Array
    deviations: Array


def dummy_effects(panel: Panel) -> list[Factor]:
    """Return the effects after the bar that enter as dummies: all but the unit's."""
    pairs = zip(panel.effects, panel.roles, strict=True)
    return [effect for effect, role in pairs if role != "unit"]


def dummy_names(effect: Factor) -> list[str]:
    """Name an effect's dummies as ``C()`` would, with the first level as the base."""
    return [f"C({effect.name})[T.{level}]" for level in effect.levels[1:]]


def _check_dummies(panel: Panel, effects: list[Factor]) -> None:
    """Refuse more dummies than the limits on a design allow."""
    widest = max(effects, key=lambda effect: effect.size)
    width = sum(effect.size for effect in effects) + len(panel.x.names)
    try:
        check_size(len(panel), width, widest.name, built=True)
    except PanelDataError:
        raise PanelDataError(
            f"re makes a dummy for each of the {widest.size:,} levels of {widest.name!r}, "
            "which is past the limits on a design's columns, cells or memory. Remove that "
            "effect, or use fe, which absorbs it."
        ) from None


def split_columns(panel: Panel) -> SplitColumns:
    """Build the columns, and take each unit's means out of them."""
    effects, intercept = dummy_effects(panel), panel.x.intercept
    names = [intercept] if intercept else []
    if effects:
        _check_dummies(panel, effects)
    names += [name for effect in effects for name in dummy_names(effect)]
    first_term = len(names)
    names += panel.x.names
    values = np.zeros((len(panel), len(names) + 1), order="F")
    values[:, : bool(intercept)] = 1
    start = int(bool(intercept))
    for effect in effects:
        rows = np.flatnonzero(effect.codes)
        values[rows, start + effect.codes[rows] - 1] = 1
        start += effect.size - 1
    values[:, first_term:-1], values[:, -1] = panel.x.values, panel.y
    means = panel.unit.mean(values)
    values -= panel.unit.expand(means)
    return SplitColumns(panel, names, first_term, means, values)
