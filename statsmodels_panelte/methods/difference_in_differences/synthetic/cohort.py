"""One cohort beside its synthetic control.

With unit weights omega and time weights lambda, the effect in period t is ::

    gap[t] - sum_s lambda[s] gap[s],  where  gap[t] = treated mean[t] - sum_j omega[j] y[j, t].

Its mean over the treated periods is eq. 1 of Arkhangelsky and others (2021). The synthetic
control of Abadie, Diamond and Hainmueller (2010) reports the gap itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....linalg.groups import Groups
from ....support.types import Array
from ..cells import FEW_CONTROLS
from . import weights

#: With more controls than this, only so many are given a placebo treatment.
MOST_PLACEBOS = 1_000
#: Placebos are solved in stacks of at most this many outcomes.
_STACK = 500_000


@dataclass
class SyntheticCohort:
    """The units first treated in one period, and the never treated in their stratum.

    Attributes
    ----------
    cohort, stratum : int
        The codes of the first treated period and of the stratum.
    periods : ndarray
        The codes of the periods that are used, in order.
    before : int
        The number of those that come before any effect.
    treated, controls : ndarray
        The units' codes.
    treated_mass, control_mass : ndarray
        Their sampling weights. Those of the controls have mean one.
    y_treated, y_controls : ndarray
        Their outcomes, as units by periods.
    differenced : bool
        True for the synthetic difference in differences, and False for the synthetic control.
    """

    cohort: int
    stratum: int
    periods: Array
    before: int
    treated: Array
    controls: Array
    treated_mass: Array
    control_mass: Array
    y_treated: Array
    y_controls: Array
    differenced: bool

    @property
    def shares(self) -> Array:
        """Each treated unit's share of the cohort."""
        return self.treated_mass / self.treated_mass.sum()

    @cached_property
    def path(self) -> Array:
        """The treated units' mean in each period."""
        return self.shares @ self.y_treated

    @cached_property
    def zeta(self) -> float:
        """The penalty of eq. 5: (treated units * treated periods)^(1/4) * noise level."""
        if not self.differenced:
            return 0.0
        cells = len(self.treated) * np.count_nonzero(self.periods >= self.cohort)
        before = self.y_controls[:, : self.before]
        return cells**0.25 * weights.noise_level(before, self.control_mass)

    def _unit_weights(self, paths: Array, mass: Array) -> Array:
        before, paths = self.y_controls[:, : self.before], paths[:, : self.before]
        return weights.unit_weights(before, paths, mass, self.zeta, self.differenced)

    def _time_weights(self, mass: Array) -> Array:
        after = self.y_controls[:, self.periods >= self.cohort].mean(axis=1)
        return weights.time_weights(self.y_controls[:, : self.before], after, mass)

    @cached_property
    def unit_weights(self) -> Array:
        """Each control unit's weight in the synthetic control, the paper's omega."""
        return self._unit_weights(self.path[None], self.control_mass[None])[0]

    @cached_property
    def time_weights(self) -> Array:
        """The weights lambda. The synthetic control uses them only in its errors."""
        return self._time_weights(self.control_mass[None])[0]

    @cached_property
    def gaps(self) -> Array:
        """The effect in each period; before treatment, what the weights fail to fit."""
        gaps = self.path - self.unit_weights @ self.y_controls
        if self.differenced:
            gaps -= self.time_weights @ gaps[: self.before]
        return gaps

    def contrasts(self, cell_weights: Array) -> Array:
        """Turn weights on the later periods (rows) into contrasts over all the periods.

        The earlier periods get minus lambda times the total. That holds for the synthetic
        control too: its unit weights follow any difference in level between the units, so
        holding them fixed without this would count those differences as noise.
        """
        earlier = -np.outer(self.time_weights, cell_weights.sum(axis=0))
        return np.vstack([earlier, cell_weights])

    def influence(self, contrasts: Array) -> tuple[Array, Array]:
        """Return the treated units' and the controls' influence, with the weights fixed.

        With d[i] the contrast of unit i's outcomes, they are share[i] * (d[i] - mean of d)
        and -omega[j] * (d[j] - mean of d), each mean with the same weights.
        """
        omega = self.unit_weights
        treated = (self.y_treated - self.path) @ contrasts
        controls = (self.y_controls - omega @ self.y_controls) @ contrasts
        return self.shares[:, None] * treated, -omega[:, None] * controls

    @cached_property
    def hidden_noise(self) -> Array:
        """The change in each control's influence if lambda is fitted without that control.

        The time weights are chosen to make the controls' d[j] alike, so with few controls
        their spread understates the noise. It is zero beyond `FEW_CONTROLS`.
        """
        count, omega = len(self.controls), self.unit_weights
        if not 1 < count <= FEW_CONTROLS:
            return np.zeros(count)
        without = self._time_weights(self.control_mass * (1 - np.eye(count)))
        earlier = (self.y_controls - omega @ self.y_controls)[:, : self.before]
        return omega * np.sum((without - self.time_weights) * earlier, axis=1)

    def placebos(self, clusters: Groups) -> Array:
        """Return the `gaps` of each cluster of controls, if it were treated.

        This is Algorithm 4 of the paper, with each cluster taken once. Both sets of weights
        are fitted again on the other controls, with the same penalty. Beyond
        `MOST_PLACEBOS` clusters, they are taken evenly over the range of their outcomes.
        The result is clusters by periods, with NaN for those that are not taken.
        """
        y = self.y_controls
        paths = clusters.mean(y, self.control_mass)
        chosen = np.arange(clusters.size if clusters.size > 1 else 0)
        if clusters.size > MOST_PLACEBOS:
            ranks = (np.arange(MOST_PLACEBOS) + 0.5) * clusters.size / MOST_PLACEBOS
            chosen = np.argsort(paths.mean(axis=1), kind="stable")[ranks.astype(int)]
        gaps, step = np.full(paths.shape, np.nan), 1 + _STACK // y.size
        for start in range(0, len(chosen), step):
            own = chosen[start : start + step]
            mass = self.control_mass * (clusters.codes != own[:, None])
            found = paths[own] - self._unit_weights(paths[own], mass) @ y
            if self.differenced:
                earlier = self._time_weights(mass) * found[:, : self.before]
                found -= earlier.sum(axis=1, keepdims=True)
            gaps[own] = found
        return gaps
