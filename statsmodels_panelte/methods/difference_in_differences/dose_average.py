"""The average total effect per unit of dose (de Chaisemartin and D'Haultfoeuille 2024).

It is the sum of all the switchers' effects at the chosen horizons, over the sum of their
changes from the first dose at those horizons. With A[h] the total by which horizon h's sum
of effects was divided, and Q[h] its total change of dose::

    average = sum over h of A[h] * effect[h]  /  sum over h of Q[h]
"""

from dataclasses import dataclass, replace

import numpy as np

from ...inference.event_study import Average, Interval
from ...support.errors import IdentificationError
from ...support.types import Array


@dataclass
class DoseAverage(Average):
    """An `Average` whose `shares` are A[h] / sum(Q), and so need not sum to one.

    `doses` are Q[h] / sum(Q). After the parameters, `joint` has the clusters' parts of the
    `shares`, and then of the `doses`, with the sum in their denominator held fixed.
    """

    doses: Array

    def over(self, chosen: Array) -> "DoseAverage":
        """Average over only the horizons in the mask `chosen`."""
        if not (total := self.doses[chosen].sum()) > 0:
            raise IdentificationError(
                "At these horizons every unit is back at its first dose, so there is no "
                "effect per unit of dose. Include horizon 0, or pass weights='equal'."
            )
        joint = self.joint
        if joint is not None:
            own = chosen / total
            scale = np.r_[np.ones(len(self.params)), own, own]
            joint = (joint * np.outer(scale, scale))[np.ix_(scale > 0, scale > 0)]
        return replace(
            self,
            after=self.after[chosen],
            shares=self.shares[chosen] / total,
            distances=self.distances[chosen],
            joint=joint,
            doses=self.doses[chosen] / total,
        )

    def less_drift(self, slope: Array | None = None) -> Interval:
        """Average each effect less its distance times the contrast `slope`.

        As in `Average`, the error has the parameters' part and that of the weights.
        """
        size = len(self.params)
        slope = np.zeros(size) if slope is None else slope
        estimate, error, df = Average.less_drift(replace(self, joint=None), slope)
        if self.joint is None:
            return Interval(estimate, error, df)
        contrast = self.contrast(slope)
        values = self.params[self.after] - self.distances * (slope @ self.params)
        gradient = np.r_[values, np.full(len(values), -estimate)]
        raw = contrast @ self.joint[:size, :size] @ contrast
        # The small-sample factor of the parameters applies to the weights' part too.
        both = np.r_[contrast, gradient]
        if raw > 0:
            error *= np.sqrt(max(both @ self.joint @ both, 0) / raw)
        return Interval(estimate, float(error), df)
