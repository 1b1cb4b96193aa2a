"""Rules for the bandwidth h. A unit is a stayer if its absolute determinant is at most h."""

import numpy as np

from ...support.types import Array
from .matrices import UnitMatrices

# Determinants this close to the bandwidth, or to each other, count as equal.
_TIE = 1 + 1e-10
_FURTHER_SHARES = (0, 0.01, 0.02, 0.05, 0.1, 0.2)
# Weights with a larger mean are not read as frequencies, which would more than halve h.
_MAX_MEAN_FREQUENCY = 8


def is_stayer(design: UnitMatrices, bandwidth: float) -> Array:
    """Tell for each unit whether its absolute determinant is at most `bandwidth`."""
    return np.abs(design.determinant) <= bandwidth * _TIE


def frequencies(design: UnitMatrices) -> Array:
    """Return the number of units that each unit counts for in a bandwidth rule.

    Small whole-number weights are read as frequencies. Other weights, such as a survey's
    rounded weights or populations, do not make the sample larger, so they are scaled to
    average one.
    """
    weights = design.panel.unit_weights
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
    low, high = quantiles(values, counts, np.array([0.25, 0.75]))
    return float(min(sd, (high - low) / 1.34) if high - low > 1e-9 * sd else sd)


def rule_bandwidth(design: UnitMatrices) -> float:
    """Return h = 0.5 min(sd, IQR / 1.34) N^(-1/3), as in Graham and Powell (2012).

    The sd and the IQR are those of the determinant. If the panel has no periods, the
    sign of det(X) depends on the order of a unit's rows, and so is ignored.
    """
    counts, signed = frequencies(design), design.panel.time is not None
    scale = spread(design.determinant, counts, signed or not design.square)
    return 0.5 * scale * counts.sum() ** (-1 / 3)


def default_bandwidth(design: UnitMatrices) -> float:
    """Return the rule of thumb if T = p, and normally zero if T > p.

    In an unbalanced panel some units may have exactly p rows. Their estimated
    coefficients have no finite mean (eq. 19 fails), so they still need trimming. The
    rule is then computed from their det(X), and squared so that it applies to det(X'X).
    """
    if design.square:
        return rule_bandwidth(design)
    short, counts = design.panel.unit.counts == design.p, frequencies(design)
    if not short.any():
        return 0.0
    scale = spread(design.root_determinant[short], counts[short], signed=False)
    bandwidth = (0.5 * scale * counts.sum() ** (-1 / 3)) ** 2
    trims = design.determinant[is_stayer(design, bandwidth)].any()
    return bandwidth if trims else 0.0


def wide_bandwidth(design: UnitMatrices) -> float:
    """Return a band from which to estimate the effect of units that never move (T = p).

    Their slope is the near stayers', whose variance is of order 1 / (N h^3). Under
    the rule's N^(-1/3) that does not fall with N. So the band grows until the near
    stayers are as many as the exact ones, but not past 1.84 min(sd, IQR / 1.34) n^(-1/4)
    among the n units that move. That is Silverman's bandwidth for a uniform kernel, at a
    faster rate than his n^(-1/5). The bias is of order h if the mean slope has a corner
    at a determinant of zero, and only a faster rate makes it small beside the error.
    """
    moving = design.determinant != 0
    if moving.all():
        return 0.0
    values, counts = design.determinant[moving], frequencies(design)[moving]
    widest = 1.84 * spread(values, counts, signed=False) * counts.sum() ** (-1 / 4)
    # At least half of the units that move remain movers.
    share = min(design.shares @ ~moving / (design.shares @ moving), 0.5)
    equal = quantiles(np.abs(values), counts, np.array([share]))[0]
    bandwidth = float(min(widest, equal))
    return 0.0 if is_stayer(design, bandwidth).all() else bandwidth


def share_bandwidth(design: UnitMatrices, share: float) -> float:
    """Return the largest determinant that makes at most `share` of the units stayers."""
    order = np.argsort(np.abs(design.determinant))
    sizes, reached = np.abs(design.determinant)[order], np.cumsum(design.shares[order])
    with_ties = reached[np.searchsorted(sizes, sizes * _TIE, "right") - 1]
    return float(sizes[with_ties <= share * _TIE].max(initial=0))


def further_bandwidths(design: UnitMatrices, share: float) -> list[float]:
    """List bandwidths that trim up to a fifth of the movers, given the stayers' `share`."""
    shares = (share + further * (1 - share) for further in _FURTHER_SHARES)
    return sorted({share_bandwidth(design, total) for total in shares})
