"""Rules for the bandwidth h. A unit is a stayer if its absolute determinant is at most h."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support.types import Array
from .matrices import UnitMatrices
from .options import SlopeOptions

# Determinants this close to the bandwidth, or to each other, count as equal.
_TIE = 1 + 1e-10
_FURTHER_SHARES = (0, 0.01, 0.02, 0.05, 0.1, 0.2)
# Weights with a larger mean are not read as frequencies, which would more than halve h.
_MAX_MEAN_FREQUENCY = 8


@dataclass(eq=False)
class Determinants:
    """The determinants of all the units with at least p rows, in any order.

    Attributes
    ----------
    determinant : ndarray
        det(X) if T = p, and otherwise det(X'V^-1 X).
    weights : ndarray
        The sampling weights.
    short : ndarray
        A mask of the units with exactly p rows.
    ordered : bool
        Whether the panel has periods, which fix the order of a unit's rows.
    """

    determinant: Array
    weights: Array
    short: Array
    ordered: bool

    @classmethod
    def of(cls, design: UnitMatrices) -> "Determinants":
        """Return those of a design."""
        panel = design.panel
        short = panel.unit.counts == design.p
        return cls(
            design.determinant, panel.unit_weights, short, panel.time is not None
        )

    def __add__(self, other: "Determinants") -> "Determinants":
        """Put the units of another partition after these."""
        return Determinants(
            np.r_[self.determinant, other.determinant],
            np.r_[self.weights, other.weights],
            np.r_[self.short, other.short],
            self.ordered,
        )

    @property
    def square(self) -> bool:
        """Whether T = p in every unit."""
        return bool(self.short.all())

    @cached_property
    def shares(self) -> Array:
        """Each unit's share of the sampling weight."""
        return self.weights / self.weights.sum()


def is_stayer(determinant: Array, bandwidth: float) -> Array:
    """Tell for each unit whether its absolute determinant is at most `bandwidth`."""
    return np.abs(determinant) <= bandwidth * _TIE


def frequencies(units: Determinants) -> Array:
    """Return the number of units that each unit counts for in a bandwidth rule.

    Small whole-number weights are read as frequencies. Other weights, such as a survey's
    rounded weights or populations, do not make the sample larger, so they are scaled to
    average one.
    """
    weights = units.weights
    repeats = (
        weights.mean() <= _MAX_MEAN_FREQUENCY and (weights == weights.round()).all()
    )
    return weights if repeats else weights / weights.mean()


def quantiles(values: Array, counts: Array, levels: Array) -> Array:
    """Return ``np.quantile`` of `values`, each repeated `counts` times."""
    order = np.argsort(values)
    ends, places = np.cumsum(counts[order]), (counts.sum() - 1) * levels
    ranks = np.floor(places) + np.array([[0], [1]])
    below, above = values[order][np.searchsorted(ends[:-1], ranks + 1e-6, "right")]
    return below + (places - ranks[0]) * (above - below)


def spread(values: Array, counts: Array, signed: bool) -> float:
    """Return min(sd, IQR / 1.34), or the standard deviation if the IQR is zero.

    Unless the values are `signed`, their sign is arbitrary, and each is counted with
    both signs.
    """
    if not signed:
        values, counts = np.r_[values, -values], np.r_[counts, counts]
    centred = values - np.average(values, weights=counts)
    sd = np.sqrt(counts @ centred**2 / max(counts.sum() - 1, 1))
    if sd <= 1e-13 * abs(values[0]):  # the values are equal but for rounding error
        return 0.0
    low, high = quantiles(values, counts, np.array([0.25, 0.75]))
    return float(min(sd, (high - low) / 1.34) if high - low > 1e-9 * sd else sd)


def rule_bandwidth(units: Determinants) -> float:
    """Return h = 0.5 min(sd, IQR / 1.34) N^(-1/3), as in Graham and Powell (2012).

    The sd and the IQR are those of the determinant. If the panel has no periods, the
    sign of det(X) depends on the order of a unit's rows, and so is ignored.
    """
    counts, signed = frequencies(units), units.ordered
    scale = spread(units.determinant, counts, signed or not units.square)
    return 0.5 * scale * counts.sum() ** (-1 / 3)


def default_bandwidth(units: Determinants) -> float:
    """Return the rule of thumb if T = p, and normally zero if T > p.

    In an unbalanced panel some units may have exactly p rows. Their estimated
    coefficients have no finite mean (eq. 19 fails), so they still need trimming. The
    rule is then computed from their det(X), and squared so that it applies to det(X'X).
    """
    if units.square:
        return rule_bandwidth(units)
    short, counts = units.short, frequencies(units)
    if not short.any():
        return 0.0
    scale = spread(np.sqrt(units.determinant[short]), counts[short], signed=False)
    bandwidth = (0.5 * scale * counts.sum() ** (-1 / 3)) ** 2
    trims = units.determinant[is_stayer(units.determinant, bandwidth)].any()
    return bandwidth if trims else 0.0


def wide_bandwidth(units: Determinants) -> float:
    """Return a band from which to estimate the effect of units that never move (T = p).

    Their slope is the near stayers', whose variance is of order 1 / (N h^3). Under
    the rule's N^(-1/3) that does not fall with N. So the band grows until the near
    stayers are as many as the exact ones, but not past 1.84 min(sd, IQR / 1.34) n^(-1/4)
    among the n units that move. That is Silverman's bandwidth for a uniform kernel, at a
    faster rate than his n^(-1/5). The bias is of order h if the mean slope has a corner
    at a determinant of zero, and only a faster rate makes it small beside the error.
    """
    moving = units.determinant != 0
    if moving.all():
        return 0.0
    values, counts = units.determinant[moving], frequencies(units)[moving]
    widest = 1.84 * spread(values, counts, signed=False) * counts.sum() ** (-1 / 4)
    # At least half of the units that move remain movers.
    share = min(units.shares @ ~moving / (units.shares @ moving), 0.5)
    equal = quantiles(np.abs(values), counts, np.array([share]))[0]
    bandwidth = float(min(widest, equal))
    return 0.0 if is_stayer(units.determinant, bandwidth).all() else bandwidth


def share_bandwidth(units: Determinants, share: float) -> float:
    """Return the largest determinant that makes at most `share` of the units stayers."""
    order = np.argsort(np.abs(units.determinant))
    sizes, reached = np.abs(units.determinant)[order], np.cumsum(units.shares[order])
    with_ties = reached[np.searchsorted(sizes, sizes * _TIE, "right") - 1]
    return float(sizes[with_ties <= share * _TIE].max(initial=0))


class Bandwidth(NamedTuple):
    """The paper's h, how it was chosen, and the cross-validation curve if there is one."""

    value: float
    chosen_by: str
    curve: pd.Series | None = None


def bandwidth_by_rule(units: Determinants, options: SlopeOptions) -> Bandwidth:
    """Choose h from the determinants, unless it is a number or is cross-validated."""
    if options.trim is not None:
        return Bandwidth(share_bandwidth(units, options.trim), "trim")
    if options.bandwidth == "rule":
        return Bandwidth(rule_bandwidth(units), "rule")
    bandwidth = default_bandwidth(units)
    if options.estimand == "all" and (wide := wide_bandwidth(units)) > bandwidth:
        return Bandwidth(wide, "widened")
    return Bandwidth(bandwidth, "rule" if bandwidth else "default")


def further_bandwidths(units: Determinants, share: float) -> list[float]:
    """List bandwidths that trim up to a fifth of the movers, given the stayers' `share`."""
    shares = (share + further * (1 - share) for further in _FURTHER_SHARES)
    return sorted({share_bandwidth(units, total) for total in shares})
