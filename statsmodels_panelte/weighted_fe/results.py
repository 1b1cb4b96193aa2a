"""Results of a matching design."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ..base.results import PanelResults
from ..formula.blocks import Part
from ..inference.hypotheses import NotAvailable, wald
from ..reporting.drawing import (
    GREY,
    PALETTE,
    error_bars,
    figure_axes,
    label_axes,
    literal,
)
from ..support.errors import PanelDataError
from ..support.options import choice
from . import inspection


class WeightedFEResults(PanelResults):
    """Results of `WeightedFE`.

    A row counts as used if it is in some matched set.
    """

    @property
    def weights(self) -> pd.Series:
        """The paper's regression weights W, on the frame's index; zero where unused.

        These are eq. 20's, Theorem 2's or Proposition 6's, times any sampling
        weights. The last two can be negative. With leads, they are horizon 0's.
        """
        return self._on_frame(self._details["weights"], "weights", fill=0.0)

    def matched_set(self, unit: Any, time: Any) -> pd.DataFrame:
        """List the rows that one row is compared with.

        Parameters
        ----------
        unit, time
            The labels of the row; for a difference in differences, of a switch.

        Returns
        -------
        DataFrame
            On the frame's index: the unit, the period, and a ``weight`` that sums to
            one. It is empty if the row's effect is not among those averaged. A
            difference in differences lists the controls in the period of the switch;
            "twoway" lists the adjustment set with negative weights.
        """
        panel, model = self._panel, self.model
        row = inspection.find_row(panel, unit, time)
        rows, weights = inspection.members(panel, model._design, model._own_sets, row)
        columns = [
            self._on_sample(ids.levels[ids.codes[rows]], ids.name, rows)
            for ids in (panel.unit, panel.periods)
        ]
        return pd.concat([*columns, self._on_sample(weights, "weight", rows)], axis=1)

    def balance(self, terms: str | None = None) -> pd.DataFrame:
        """Show how alike the two sides are, before and after matching.

        Parameters
        ----------
        terms : str, optional
            What to compare, as in a formula: ``"educ + lag(hours)"``. By default the
            covariates and the third part, and for a difference in differences the
            lagged outcomes too.

        Returns
        -------
        DataFrame
            The matched means of the ``treated`` (or switchers) and the ``control``
            rows, and their difference in pooled standard deviations, as
            ``std_diff_before`` and ``std_diff_after`` matching.
        """
        panel, design = self._panel, self.model._design
        if terms is None:
            values, names = inspection.balance_variables(panel, design)
        else:
            block = Part(self.model._source.seeing(terms), terms).block_with_gaps(
                panel.rows
            )
            values, names = block.values, block.names
        return inspection.balance_table(
            panel, design, self._details["weights"], values, names
        )

    def spec_test(self, coefficients: str = "all") -> ContrastResults:
        """Test the plain fixed-effects regression against the weighted one.

        Both are consistent if the linear model with a constant effect is right, so
        a large difference rejects it (White 1980; Imai and Kim, section 3.3).

        Parameters
        ----------
        coefficients : {"all", "treatment"}
            Which coefficients to compare.

        Returns
        -------
        ContrastResults
            A chi-square test, from the joint influence of the two fits.
        """
        everything = choice("coefficients", coefficients, ("all", "treatment")) == "all"
        if self._panel.by is not None or self._estimate.covariance is not None:
            raise PanelDataError(
                "spec_test() compares one effect with one, over many treated units. "
                "Fit without `moderator`, on data with several switchers."
            )
        model = self.model
        gap, cov = self._derive(
            partial(
                inspection.weighted_less_plain,
                design=model._design,
                sets=model._own_sets,
                everything=everything,
            )
        )
        return wald(gap.params, cov, "The specification test", self.df_resid_inference)

    def placebo_pvalues(self) -> pd.Series:
        """Rank a single treated unit's effects among those of its controls.

        Returns
        -------
        Series
            For each effect, the share of all units, the treated one included, whose
            effect is at least as large in size. Unlike `pvalues`, it assumes no normality.
        """
        draws = self._covariance.draws
        if self._estimate.covariance is None or draws is None:
            raise NotAvailable(
                "Placebo inference is for refine='synthetic' with one treated unit."
            )
        larger = (np.abs(draws) >= np.abs(self.params.to_numpy())).sum(axis=0)
        return pd.Series(
            (1 + larger) / (1 + len(draws)), self.params.index, name="pvalue"
        )

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw the event study, or else the effects with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            One minus the coverage. Bars are pointwise intervals, and the shaded band
            covers all the effects drawn at once.

        Returns
        -------
        Figure
        """
        if len(self.model._design.horizons) == 1:
            return super().plot(ax, alpha=alpha)
        figure, ax = figure_axes(ax)
        index = pd.MultiIndex.from_tuples(
            map(self._estimate.stats["horizons"].get, self._estimate.causal)
        )
        points = self.effects(alpha).set_axis(index)
        band = self.effects(alpha, simultaneous=True).set_axis(index)
        levels, handles, labels = index.unique(0), [], []
        for j, level in enumerate(levels):
            color, own, wide = (
                PALETTE[j % len(PALETTE)],
                points.loc[level],
                band.loc[level],
            )
            x = own.index + 0.5 * (j - (len(levels) - 1) / 2) / len(levels)
            shade = ax.vlines(
                x, wide["ci_low"], wide["ci_high"], color, linewidth=9, alpha=0.25
            )
            handles.append(
                ax.errorbar(
                    x, own["estimate"], error_bars(own), fmt="o", color=color, capsize=3
                )
            )
            labels.append(literal(level) or f"{100 * (1 - alpha):g}% interval")
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.plot(-1, 0, "o", color=GREY, markerfacecolor="white")
        ax.set_xticks(sorted({-1, *index.unique(1)}))
        ax.legend([*handles, shade], [*labels, "Simultaneous band"], frameon=False)
        label_axes(
            ax,
            f"Periods since {self.model._columns[0]} switched",
            f"Effect on {self.model.endog_names}",
        )
        return figure
