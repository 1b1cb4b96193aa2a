"""The small-sample correction for any estimator that averages over treated units.

Such an estimate is close to a weighted mean of the treated clusters' own effects. Let h[g]
be cluster g's share of that weight, and psi[g] its influence. Because psi[g] is measured
around the estimated mean, it is too small by about the factor sqrt(1 - h[g]), so ::

    V = sum over g of  psi[g] psi[g]' / (1 - h[g]).

Tests use Student's t, with Satterthwaite's degrees of freedom for V if the clusters' own
effects are independent and equally noisy. This is Bell and McCaffrey's (2002) correction
for a weighted mean. With M equal treated clusters it multiplies their terms by M / (M - 1)
and gives M - 1 degrees of freedom, so it changes nothing in large samples.

The functions at the end find the weights behind h for each kind of estimate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..linalg.groups import Groups
from ..panel.data import Panel
from ..support.cautions import Caution
from ..support.storage import Stored
from ..support.types import Array
from . import sandwich
from .clusters import treated_rows
from .covariance import Covariance, DegreesOfFreedom, OverlappingDegreesOfFreedom
from .design_matrix import Regression
from .estimate import Estimate

#: A cluster whose share is this close to one is the only treated cluster.
WHOLE = 1 - 1e-10
#: From this share on there is one degree of freedom, and their formula loses its digits.
DOMINANT = 0.999
#: A default jackknife refits without every cluster if there are at most this many. With
#: more, it refits for those that hold at least `_LARGE_SHARE` of the treated weight.
_REFIT_ALL = 60
_LARGE_SHARE = 0.005


def worth_refitting(shares: Array) -> Array:
    """List the clusters that a default jackknife leaves out, given their shares h."""
    return np.flatnonzero(
        (shares.max(axis=1) >= _LARGE_SHARE) | (len(shares) <= _REFIT_ALL)
    )


@dataclass
class ShareSums:
    """What the degrees of freedom of V need of the clusters' shares h. They add with ``+``.

    Attributes
    ----------
    largest, squares : ndarray
        For each column of shares, the largest h and the sum of h^2.
    terms : ndarray
        With c = h^2 / (1 - h), the sums of c, c h, c h^2, c^2 and c^2 h, in rows.
    """

    largest: Array
    squares: Array
    terms: Array

    @classmethod
    def of(cls, shares: Array) -> "ShareSums":
        """Sum the shares of some clusters (rows)."""
        found = np.empty((7, shares.shape[1]))
        for sums, column in zip(found.T, shares.T, strict=True):
            h = column[column != 0]
            c = h**2 / (1 - h.clip(max=DOMINANT))
            ch = c * h
            sums[:] = h.max(initial=0), h @ h, c.sum(), ch.sum(), ch @ h, c @ c, ch @ c
        return cls(found[0], found[1], found[2:])

    def __add__(self, other: "ShareSums") -> "ShareSums":
        return ShareSums(
            np.maximum(self.largest, other.largest),
            self.squares + other.squares,
            self.terms + other.terms,
        )

    @property
    def degrees_of_freedom(self) -> Array:
        """Satterthwaite's degrees of freedom of V, for each column.

        With u = sum(h^2) / 2 - h, they are ::

            [sum c (1 + 2u)]^2 / [sum c^2 (1 + 4u) + 2 sum(c) sum(c u^2) + 2 (sum c u)^2],

        and at least one.
        """
        (c, ch, chh, cc, cch), half = self.terms, self.squares / 2
        cu, cuu = c * half - ch, c * half**2 - 2 * half * ch + chh
        variance = cc + 4 * (cc * half - cch) + 2 * c * cuu + 2 * cu**2
        several = (self.largest > 0) & (self.largest < DOMINANT)
        return np.maximum((c + 2 * cu) ** 2 / np.where(several, variance, np.inf), 1.0)


def satterthwaite_df(shares: Array) -> Array:
    """Return the degrees of freedom of V, for each column of the clusters' shares h."""
    return ShareSums.of(shares).degrees_of_freedom


@dataclass(eq=False)
class TreatedShareCorrection(Stored):
    """The `Correction` that scales each cluster's influence by its treated share.

    Attributes
    ----------
    mass : ndarray
        For each of the estimate's scores, its sampling weight if it belongs to a treated
        unit, and otherwise zero. It has one column for all the parameters, or a column
        for each where they rest on different units, as the horizons of an event study do.
    columns : ndarray or None
        The column of `mass` that each parameter takes, if several share one.
    jackknife_below : float
        With fewer degrees of freedom than this, the variance is the jackknife's. That is
        for an estimator which fits so much to its treated units that V is too small.
    factor : float
        Multiplies V. A regression with n rows and K parameters gives (n - 1) / (n - K).
    left_out : DataFrame or None
        The parameters without each cluster that is `worth_refitting`, if the estimator
        found them along the way; NaN where there are none. The index has labels of
        `Panel.clusters`, or else of the units.
    """

    explanation = (
        "They are corrected for having few or unequal treated clusters, and tests use "
        "Satterthwaite's degrees of freedom (df)."
    )

    mass: Array
    columns: Array | None = None
    jackknife_below: float = 0.0
    factor: float = 1.0
    left_out: pd.DataFrame | None = None

    def shares(self, clusters: Groups) -> Array:
        """Return each cluster's share h, with a column for each column of `mass`."""
        mass = clusters.sum(self.mass)
        return mass / mass.sum(axis=0)

    def _columns_of(self, estimate: Estimate) -> Array:
        """Return the column of `mass` that each parameter takes."""
        if self.columns is not None:
            return self.columns
        return np.arange(len(estimate.params)) * (self.mass.shape[1] > 1)

    def scaled_influence(
        self, estimate: Estimate, clusters: Groups, h: Array
    ) -> Iterator[Array]:
        """Yield psi[g] / sqrt(1 - h[g]) for the clusters g, a block of them at a time."""
        for rows, sums in estimate.influence.with_leverage_factor().by_blocks(clusters):
            root = np.sqrt(np.where(h[rows] < WHOLE, 1 - h[rows], 1))
            for column, own in zip(sums.T, self._columns_of(estimate), strict=True):
                column /= root[:, own]
            yield sums

    def degrees_of_freedom(self, estimate: Estimate, h: Array) -> DegreesOfFreedom:
        """Return the degrees of freedom of the parameters and of their combinations."""
        columns = self._columns_of(estimate)
        each = satterthwaite_df(h).round(8)[columns]
        if h.shape[1] == 1:
            return DegreesOfFreedom(each)
        variances = h**2
        products = variances.T @ variances
        norms = np.sqrt(products.diagonal())
        overlap = (products / np.outer(norms, norms))[np.ix_(columns, columns)]
        errors = np.sqrt(variances.sum(axis=0))[columns]
        return OverlappingDegreesOfFreedom(each, overlap, errors)

    def on_one_cluster(self, estimate: Estimate, clusters: Groups) -> list[str]:
        """Name the effects for which a single cluster has all the weight."""
        alone = (self.shares(clusters).max(axis=0) >= WHOLE)[self._columns_of(estimate)]
        return [estimate.names[j] for j in estimate.causal_positions if alone[j]]

    def clustered(self, estimate: Estimate, clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores."""
        h = self.shares(clusters)
        scaled = self.scaled_influence(estimate, clusters, h)
        matrix = self.factor * np.sum(list(map(sandwich.outer_sum, scaled)), axis=0)
        effective_df = self.degrees_of_freedom(estimate, h)
        return Covariance(matrix, clusters.size - 1, "", "", effective_df=effective_df)

    def warnings_without(self, estimate: Estimate, clusters: Groups) -> list[Caution]:
        """Add nothing, since the other covariances warn of few clusters themselves."""
        return []

    def joined(
        self, parts: Sequence["TreatedShareCorrection"]
    ) -> "TreatedShareCorrection":
        """Return the correction of a frame, given those of its partitions in order."""
        return replace(self, mass=np.vstack([part.mass for part in parts]))


def treated_mass(panel: Panel, estimate: Estimate) -> Array:
    """Return one column with each score's sampling weight, or zero if it is not treated.

    A unit counts as treated if it has a row in `treated_rows`: by default, if it is a mover.
    If no unit does, as for a model without a treatment, all of them count.
    """
    treated = panel.unit.expand(panel.unit.any(treated_rows(panel, estimate)))
    rows = slice(None) if estimate.influence.rows is None else estimate.influence.rows
    treated, weights = treated[rows], panel.mass[rows]
    return (weights * treated if treated.any() else weights)[:, None]


def mass_by_variation(panel: Panel, estimate: Estimate) -> Array:
    """Return `treated_mass` for a slope that weights units by their treatment's variance.

    Every unit may be a mover in a continuous treatment, and yet a few may hold most of its
    variation. Each unit's weight is therefore multiplied by the mean square of its
    treatment, net of the unit's mean and of any period means. A treatment with only two
    values keeps the movers' plain weights.
    """
    mass = treated_mass(panel, estimate)
    if "unit" not in panel.roles or not panel.x.names:
        return mass
    d, unit = panel.d, panel.unit
    if ((d == d.min()) | (d == d.max())).all():
        return mass
    d = d - unit.expand(unit.mean(d))
    if "time" in panel.roles:
        periods = panel.periods.compact()
        d -= periods.expand(periods.mean(d, panel.weights))
    variation = unit.expand(unit.mean(d**2))
    rows = slice(None) if estimate.influence.rows is None else estimate.influence.rows
    weighted = mass * variation[rows, None]
    return weighted if weighted.any() else mass


def _noisier_side(outcome_weights: Array, side: Array) -> Array:
    """Mark, in each column, the rows of `side` or else the others.

    An effect compares two sets of rows. Its degrees of freedom are limited by the set that
    gives it more variance, which is the one with the larger sum of squared weights.
    """
    squares = outcome_weights**2
    first = np.sum(squares * side, axis=0) >= squares.sum(axis=0) / 2
    return side == first


def mass_by_outcome_weights(regression: Regression) -> Array:
    """Return each row's weight in each coefficient of a regression without fixed effects.

    A coefficient is sum a[i] y[i], which is one weighted mean of the outcome less another.
    The mass is abs(a[i]) for the rows of the noisier mean, and zero for the others.
    """
    a = regression.outcome_weights()
    if regression.weights is not None:
        a *= regression.weights[:, None]
    return np.abs(a) * _noisier_side(a, a > 0)


def mass_by_leverage(panel: Panel, estimate: Estimate) -> Array:
    """Return each row's weight in each coefficient of a regression with a score per row.

    It is the partial leverage w[i] x[i]^2, where x is the regressor net of all the others,
    and w includes a likelihood's own weights. For an effect, only the treated units count,
    or only the others if they are the noisier side.
    """
    regression, effects = estimate.fitted, estimate.causal_positions
    x = regression.outcome_weights()
    a = x if regression.weights is None else x * regression.weights[:, None]
    mass = a * x
    mass[:, effects] *= _noisier_side(a[:, effects], treated_mass(panel, estimate) > 0)
    return mass


def correction_for(panel: Panel, estimate: Estimate) -> TreatedShareCorrection:
    """Return the correction of an estimate that has none of its own."""
    if estimate.regression is None or estimate.influence.per_unit:
        return TreatedShareCorrection(mass_by_variation(panel, estimate))
    return TreatedShareCorrection(mass_by_leverage(panel, estimate))
