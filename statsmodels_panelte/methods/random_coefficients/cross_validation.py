"""Section 5.3's leave-one-cluster-out criterion for the bandwidth, for T = p."""

import numpy as np
import pandas as pd

from ...formula.blocks import check_size
from ...linalg.groups import Groups
from ...linalg.least_squares import column_norms, least_squares, orthonormal_fit
from ...support.errors import IdentificationError, PanelDataError
from ...support.parallel import progress
from ...support.types import Array
from .bandwidths import Determinants, frequencies, is_stayer, quantiles
from .common_step import adjugate_system
from .matrices import UnitMatrices

GRID_POINTS = 50
GRID_SHARES = (0.02, 0.995)


def _folds(design: UnitMatrices) -> Groups:
    """Group the units by cluster; in a bootstrap sample, copies are left out together."""
    clusters, origin = design.panel.unit_clusters, design.panel.origin
    if origin is None:
        return clusters
    return Groups.of(clusters.expand(origin[clusters.first]))


class CrossValidationCriterion:
    """The criterion of section 5.3, as a function of the bandwidth.

    With theta_(-v) the estimate that leaves out cluster v::

        CV(h) = sum_v sum_(i in v) psi_i(theta_(-v))' psi_i(theta_(-v)) / N

    We leave the moment for the stayers' share out of psi. It is the only one that is
    not in the outcome's units, so with it the bandwidth would depend on those units.
    """

    def __init__(self, design: UnitMatrices) -> None:
        self.design, self.folds = design, _folds(design)
        everyone = np.ones(design.panel.unit.size, dtype=bool)
        self.y, z, noise = adjugate_system(design, everyone)
        self.noise = noise.reshape(-1, z.shape[2])
        free = self._independent(z.reshape(self.noise.shape), self.noise)
        self.z, self.noise = z[:, :, free], self.noise[:, free]
        check_size(len(z) * len(free), len(free), "bandwidth='cv'")

    @staticmethod
    def _independent(stacked: Array, noise: Array) -> Array:
        return least_squares(stacked, stacked[:, 0], column_norms(noise)).kept

    def _stayer_fits(self, stayers: Array) -> Array | None:
        """Return (beta^S, delta) without each cluster, by downdating the sums."""
        y, z, k = self.y[stayers], self.z[stayers], self.z.shape[2]
        noise = self.noise[stayers.repeat(self.design.p)]
        if len(self._independent(z.reshape(-1, k), noise)) < k:
            return None
        root = np.sqrt(self.design.shares[stayers])[:, None]
        y, z = y * root, z * root[:, None]
        basis, coords = orthonormal_fit(z.reshape(-1, k), y.ravel())
        z = z @ basis
        present, folds = self.folds.any(stayers), self.folds.select(stayers)
        gram = np.eye(k) - folds.sum(z.transpose(0, 2, 1) @ z)
        if np.linalg.det(gram).min() < 1e-10:
            return None
        scores = folds.sum(np.einsum("itk,it->ik", z, y - z @ coords))
        fits = np.tile(coords, (self.folds.size, 1))
        fits[present] -= np.linalg.solve(gram, scores[..., None])[..., 0]
        return fits @ basis.T

    def __call__(self, bandwidth: float) -> float:
        """Return CV(h), or infinity if leaving out some cluster loses identification."""
        p, shares, folds = self.design.p, self.design.shares, self.folds
        stayers = is_stayer(self.design.determinant, bandwidth)
        movers = ~stayers
        if folds.any(movers).sum() < 2 or (fits := self._stayer_fits(stayers)) is None:
            return np.inf
        z, own = self.z[stayers], fits[folds.codes[stayers]]
        resid = self.y[stayers] - np.einsum("itk,ik->it", z, own)
        total = shares[stayers] @ np.sum(np.einsum("itk,it->ik", z, resid) ** 2, axis=1)

        # A mover's coefficients are [X^-1 Y, X^-1 W] times (1, -delta).
        parts = np.concatenate([self.y[movers, :, None], self.z[movers, :, p:]], axis=2)
        parts /= self.design.determinant[movers, None, None]
        weights, theirs = shares[movers], folds.select(movers)
        sums, total_weight = theirs.sum(parts, weights), theirs.sum(weights)
        others = (sums.sum(axis=0) - sums) / (total_weight.sum() - total_weight)[
            :, None, None
        ]
        signs = np.c_[np.ones(len(parts)), -fits[folds.codes[movers], p:]]
        deviations = np.einsum("itk,ik->it", parts - others[theirs.codes], signs)
        return float(total + weights @ np.sum(deviations**2, axis=1))


def cv_curve(design: UnitMatrices) -> pd.Series:
    """Return CV(h) on a geometric grid over the determinants, wherever it is finite."""
    if not design.square:
        raise PanelDataError(
            "Cross-validation needs each unit to have exactly as many rows as "
            "coefficients. Use kind='sensitivity'."
        )
    sizes = np.abs(design.determinant)
    counts = frequencies(Determinants.of(design))[sizes > 0]
    ends = quantiles(sizes[sizes > 0], counts / counts.mean(), np.array(GRID_SHARES))
    grid = pd.Index(
        np.unique(np.geomspace(ends[0], ends[1], GRID_POINTS)), name="bandwidth"
    )
    criterion, values = CrossValidationCriterion(design), []
    with progress(len(grid), "cross-validation") as bar:
        for bandwidth in grid:
            values.append(criterion(bandwidth))
            bar.update()
    curve = pd.Series(values, grid, name="criterion")
    curve = curve[np.isfinite(curve)]
    if curve.empty:
        raise IdentificationError(
            "Cross-validation finds no bandwidth that leaves enough movers and near "
            "stayers without each cluster. It needs a continuous regressor and several "
            "clusters; use bandwidth='rule' or a number."
        )
    return curve
