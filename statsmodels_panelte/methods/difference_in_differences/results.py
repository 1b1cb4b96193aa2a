"""Results of a difference in differences."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...base.event_results import EventStudyResults
from ...base.randomization import RandomizationResults
from ...inference.event_study import EventStudy
from ...inference.treated_shares import TreatedShareCorrection
from ...support.options import choice
from ...support.types import Array
from .estimator import DidCounts, DidDetails

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DifferenceInDifferencesResults(
    EventStudyResults[DidCounts, DidDetails],
    RandomizationResults[DidCounts, DidDetails],
):
    """Results of `DifferenceInDifferences`: the effects by event time."""

    _event_cure = "Fit with leads='all'."
    _placebo_cure = (
        "Fit with placebo='all', on data with two or more periods before treatment."
    )

    @property
    def _event_study(self) -> EventStudy:
        return self._stats.study

    def _switchers_by_unit(self, names: list[str]) -> Array:
        estimate = self._fitted
        assert isinstance(estimate.correction, TreatedShareCorrection)
        mass = estimate.correction.mass[:, self.params.index.get_indexer(names)]
        return self._panel.unit.take(np.asarray(estimate.influence.rows)).sum(mass)

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        counts = pd.Series(self._stats.treated, name="treated units")
        return [counts.to_frame().rename_axis("Event time")]

    def plot(
        self, ax: Axes | None = None, *, kind: str = "effects", alpha: float = 0.05
    ) -> Figure:
        """Draw the event study, or its sensitivity to departures from parallel trends.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        kind : {"effects", "sensitivity"}
            What to draw.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        Figure
        """
        if choice("kind", kind, ("effects", "sensitivity")) == "sensitivity":
            return self._plot_sensitivity(ax, alpha)
        return self._plot_effects(ax, alpha)
