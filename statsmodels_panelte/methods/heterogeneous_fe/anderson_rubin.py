"""Inference on gamma that does not need strong instruments."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...inference.estimate import Estimate
from ...inference.influence import Influence
from ...panel.data import Panel
from ...support.types import Array
from .conditioning import Scaling, build_design
from .first_step import within_inverse, within_slopes
from .grid import ARMS
from .moments import Moments, Sums
from .options import Options

_ANGLES = 1000


def linear_form(
    moments: Moments, sums: Sums, common_slopes: bool, kept: Array
) -> tuple[Array, Array]:
    """Return the means of (treated, constant, untreated), and each unit's influence.

    They are taken at the slopes of eq. 4, whose sampling error the influence carries.
    `kept` lists the conditions to use among g3 and g4.
    """
    theta, shares = within_slopes(sums, common_slopes), moments.grid.shares
    inverses = np.split(within_inverse(sums, common_slopes), 2)
    through = [sums.levels[j][kept, 1:] @ inverses[1 - j] for j in ARMS]
    means, influence = np.zeros(3 * len(kept)), np.empty((3 * len(kept), len(shares)))
    for units, block in moments.blocks():
        within, *terms = block.parts(theta)
        terms = [term[kept] for term in terms]
        means += np.concatenate([term @ shares[units] for term in terms])
        for term, slope in zip(terms[::2], through, strict=True):
            term -= slope @ within
        influence[:, units] = np.vstack(terms)
    influence -= means[:, None]
    influence *= shares
    return means, influence.T


def linear_form_estimate(
    panel: Panel, options: Options, scaling: Scaling, kept: Array
) -> Estimate:
    """Wrap `linear_form`, so that any kind of covariance can be computed for it."""
    moments = Moments(build_design(panel, options, scaling), pooled=True)
    sums = moments.sums(moments.grid.shares)
    means, influence = linear_form(moments, sums, options.common_slopes, kept)
    return Estimate(
        params=means,
        names=[str(k) for k in range(len(means))],
        causal=[],
        influence=Influence(scores=influence, rows=panel.unit.first, per_unit=True),
    )


@dataclass
class AndersonRubin:
    """Tests that treated - alpha1 * constant - gamma * untreated has mean zero.

    A value of gamma is given as the angle whose tangent it is, which makes
    infinity an ordinary point.
    """

    means: Array
    cov: Array
    intercepts: bool

    @property
    def df(self) -> int:
        """The number of conditions, less one for alpha1."""
        return len(self.means) // 3 - self.intercepts

    def statistic(self, angles: Array) -> Array:
        """Return the chi-square statistics.

        Under each null, alpha1 is estimated by least squares, and only the
        combinations of the conditions that it does not move are tested.
        """
        size = len(self.means) // 3
        means, cov = self.means.reshape(3, size), self.cov.reshape(3, size, 3, size)
        c = np.column_stack([np.cos(angles), np.zeros(len(angles)), -np.sin(angles)])
        contrasts = np.eye(size)
        if self.intercepts:
            c[:, 1] = -(c @ means @ means[1]) / (means[1] @ means[1])
            contrasts = np.linalg.qr(means[1, :, None], mode="complete")[0][:, 1:]
        gaps = c @ means @ contrasts
        variance = contrasts.T @ np.einsum("ga,aibj,gb->gij", c, cov, c) @ contrasts
        ridge = 1e-13 * np.einsum("gii->g", variance) + 1e-30  # for an exact fit
        variance += ridge[:, None, None] * np.eye(self.df)
        return np.sum(gaps * np.linalg.solve(variance, gaps[..., None])[..., 0], axis=1)

    def first_stage(self) -> float:
        """Return the F for the instruments' power to predict the untreated level.

        It is the statistic at an infinite gamma, so the confidence set is bounded
        exactly when this F is significant.
        """
        return float(self.statistic(np.array([np.pi / 2]))[0]) / self.df

    def pvalues(self, gammas: Array) -> Array:
        """Return the p-value of each value of gamma."""
        return special.chdtrc(self.df, self.statistic(np.arctan(gammas)))

    def confidence_set(self, alpha: float, estimate: float, error: float) -> Array:
        """Return the intervals of gamma that are not rejected, one in each row."""
        from scipy import optimize

        critical = special.chdtri(self.df, alpha)

        def excess(angle: float) -> float:
            return self.statistic(np.array([angle]))[0] - critical

        # A large sample's set is narrower than any fixed grid over all angles.
        near = np.arctan(estimate + error * np.linspace(-10, 10, _ANGLES))
        angles = np.union1d(np.linspace(-np.pi / 2, np.pi / 2, _ANGLES), near)
        inside = self.statistic(angles) <= critical
        ends = [
            np.tan(optimize.brentq(excess, angles[k], angles[k + 1]))
            for k in np.flatnonzero(inside[1:] != inside[:-1])
        ]
        ends = [-np.inf] * int(inside[0]) + ends + [np.inf] * int(inside[-1])
        return np.reshape(ends, (-1, 2))
