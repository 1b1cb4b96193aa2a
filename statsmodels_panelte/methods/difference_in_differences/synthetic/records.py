"""What the results keep of the synthetic controls."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ....panel.data import Panel
from ....support.storage import Stored
from ....support.types import Array
from .cohort import SyntheticCohort


@dataclass(eq=False)
class CohortRecord(Stored):
    """One cohort's weights and paths.

    Attributes
    ----------
    cohort : int
        The code of its first treated period.
    stratum : object
        The label of its stratum; None without strata.
    mass : float
        The total sampling weight of its units.
    controls, unit_weights : Index, ndarray
        The controls' labels, and their weights.
    periods, time_weights : ndarray
        The codes of the periods, and the weights of those before treatment.
    observed, gaps : ndarray
        In each period, the cohort's mean outcome, and its distance from the synthetic control.
    """

    cohort: int
    stratum: object
    mass: float
    controls: pd.Index
    unit_weights: Array
    periods: Array
    time_weights: Array
    observed: Array
    gaps: Array

    @property
    def event_times(self) -> Array:
        """The periods since the cohort was first treated."""
        return self.periods - self.cohort


@dataclass(eq=False)
class SyntheticRecord(Stored):
    """The cohorts of one level of the moderator."""

    cohorts: list[CohortRecord]

    @classmethod
    def of(
        cls, panel: Panel, fits: list[SyntheticCohort], observed: list[Array]
    ) -> "SyntheticRecord":
        """Keep the fits' weights, given their treated units' outcomes before adjustment."""
        return cls(
            [
                CohortRecord(
                    fit.cohort,
                    None if panel.strata is None else panel.strata.levels[fit.stratum],
                    float(fit.treated_mass.sum()),
                    panel.unit.levels[fit.controls],
                    fit.unit_weights,
                    fit.periods,
                    fit.time_weights if fit.differenced else np.zeros(fit.before),
                    fit.shares @ outcomes,
                    fit.gaps,
                )
                for fit, outcomes in zip(fits, observed, strict=True)
            ]
        )

    def by_event_time(self, values: list[Array]) -> pd.DataFrame:
        """Average an array for each cohort, whose last axis is its periods, by event time.

        The cohorts are weighted by their mass. The result has a row for each event time.
        """
        tables = [
            pd.DataFrame(np.atleast_2d(own).T, cohort.event_times)
            for cohort, own in zip(self.cohorts, values, strict=True)
        ]
        mass = np.repeat([own.mass for own in self.cohorts], [len(t) for t in tables])
        stacked = pd.concat(tables)
        totals = stacked.notna().mul(mass, axis=0).groupby(level=0).sum()
        return stacked.mul(mass, axis=0).groupby(level=0).sum() / totals

    def mean_paths(self) -> pd.DataFrame:
        """Return the "treated" and "synthetic" outcomes and their "gap", by event time.

        Early and late event times have only some of the cohorts. So that this causes no
        jumps, each cohort is first moved to the common mean in its last untreated period.
        """
        bases = [own.observed[len(own.time_weights) - 1] for own in self.cohorts]
        level = np.average(bases, weights=[own.mass for own in self.cohorts])
        paths = []
        for own, base in zip(self.cohorts, bases, strict=True):
            treated = own.observed - base + level
            paths.append(np.array([treated, treated - own.gaps, own.gaps]))
        return self.by_event_time(paths).set_axis(
            ["treated", "synthetic", "gap"], axis=1
        )
