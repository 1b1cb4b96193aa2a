"""Results of a matching design."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ...base.aggregate import StaggeredResults
from ...base.event_results import SENSITIVITY_PLOTS
from ...base.randomization import RandomizationResults
from ...formula.blocks import Part
from ...inference.clusters import Clustering
from ...inference.covariance_types import BY_CLUSTER, RESAMPLING
from ...inference.estimate import Estimate, Estimator
from ...inference.event_study import EventStudy, Horizon, StepRequest
from ...inference.hypotheses import NotAvailable, hotelling, wald
from ...inference.ranks import rank_pvalues
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...reporting.drawing import figure_axes
from ...stages.switchers.clustering import LeverageCorrection, LeveragesInParts
from ...stages.switchers.effects import EffectCounts
from ...stages.switchers.repeats import averaged, known_means
from ...support.errors import PanelDataError
from ...support.options import choice, inapplicable
from ...support.types import Array, Seed, State
from .did.regrouping import earlier_steps, effects_by_group
from .estimator import MatchCounts, MatchWeights
from .inspection.balance import (
    BalanceGroups,
    balance_by_lag,
    balance_groups,
    balance_table,
    balance_variables,
    outcome_paths,
)
from .inspection.matched_set import find_row, members
from .inspection.plots import draw_balance, draw_balance_by_lag, draw_paths
from .inspection.specification import weighted_less_plain
from .inspection.switcher_effects import switcher_table
from .repeats import repeats, shared_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: White's test is referred to a chi-square only if at least this many clusters switch.
FEWEST_FOR_WHITE = 30


class WeightedFEResults(
    StaggeredResults[MatchCounts, MatchWeights],
    RandomizationResults[MatchCounts, MatchWeights],
):
    """Results of `WeightedFE`.

    A row counts as used if it is in some matched set.
    """

    _event_cure = "Fit design='did' with leads=, such as leads=3."
    _placebo_cure = (
        "Fit with placebo=k, where k is 2 or more, and beyond any matched lags."
    )

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 1:
            estimate, model = state["_estimate"], state["model"]
            design = model._design
            horizons = {
                name: Horizon(time, 1.0, level, bool(design.refine) and time < 0)
                for name, (level, time) in estimate.stats["horizons"].items()
            }
            study = EventStudy(model._columns[0], horizons)
            weights = estimate.details.get("weights")
            state["_estimate"] = estimate.with_record(
                MatchCounts(study if design.event_study else None),
                None if weights is None else MatchWeights(weights),
            )
        return super()._upgraded(version, state)

    @property
    def _event_study(self) -> EventStudy | None:
        return self._stats.study

    def _no_placebos(self, study: EventStudy, method: str) -> PanelDataError:
        """Advise fewer lags if the refinement has matched on every earlier period."""
        earliest, lags = self._stats.earliest, self.model._design.lags
        if earliest is None or earliest > lags:
            return super()._no_placebos(study, method)
        if earliest < 2:
            return PanelDataError(
                f"{method} needs placebos, and no switcher is seen before period -1. Only "
                "data on earlier periods can give them."
            )
        return PanelDataError(
            f"{method} needs placebos on outcomes that were not matched on, and lags={lags} "
            "matches on every period before the switch. Leave some out of the matching, "
            f"as with lags={earliest // 2}, placebo={earliest}."
        )

    def _grouped_estimator(self, by: str) -> Estimator:
        return partial(
            effects_by_group,
            design=self.model._design,
            study=self._events("aggregate()"),
            by=by,
            by_row=not self._estimate.influence.per_unit,
        )

    def _steps_estimator(self, request: StepRequest) -> Estimator | None:
        design = self.model._design
        if not design.leads or (design.balanced and design.controls != "not_yet"):
            return None  # every horizon has the units of the placebos
        return partial(earlier_steps, design=design, request=request)

    def _summary_notes(self, alpha: float) -> list[str]:
        notes = super()._summary_notes(alpha)
        if self._request.kind in RESAMPLING and self.model._design.picks_neighbors:
            notes.append(
                "Resampling can overstate the error of nearest neighbours; the default "
                "does not."
            )
        return notes

    def _switchers_by_unit(self, names: list[str]) -> Array | None:
        estimate = self._fitted
        if not isinstance(estimate.correction, LeverageCorrection | LeveragesInParts):
            return None
        mass = estimate.correction.switcher_shares(
            list(map(estimate.names.index, names))
        )
        mass *= [EffectCounts(*self._stats.tallies[name]).mass for name in names]
        return (
            mass if estimate.influence.per_unit else self._averaged()[0].unit.sum(mass)
        )

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        if self._event_study is None or not self._stats.tallies:
            return []
        table = pd.DataFrame.from_dict(
            self._stats.tallies, "index", columns=EffectCounts._fields
        )
        shown = {"targets": "switchers", "controls": "controls"}
        if table["switched_controls"].any():
            shown["switched_controls"] = "controls switched by then"
        return [table[list(shown)].rename(columns=shown).rename_axis("Horizon")]

    def _regression(self, member: str) -> Estimate:
        try:
            return self.model._regression(self._panel, self._fitted, f"`{member}`")
        except PanelDataError as error:
            raise NotAvailable(str(error)) from None

    def _averaged(self) -> tuple[Panel, Groups | None]:
        """Return the panel as the design sees it, and the rows behind each average."""
        cells = repeats(self._panel, self.model._design)
        return averaged(self._panel, cells), cells

    def _require_horizon_zero(self, method: str) -> None:
        """Refuse what describes the period of the switch, if that has no outcomes."""
        study = self._event_study
        if study is not None and all(h.time for h in study.horizons.values()):
            raise PanelDataError(
                f"{method} starts from the comparisons in the period of the switch, and no "
                f"switcher has both {self.model.endog_names!r} and a control then. "
                "switcher_effects() lists the later ones."
            )

    def switcher_effects(self) -> pd.DataFrame:
        """List each switch's own estimates, for "did" and "before_after".

        Returns
        -------
        DataFrame
            A row for each switch, indexed by its unit and period, and a column for each
            effect; NaN where the switch is not behind that effect. The columns' means are
            the effects. If switches weigh unequally, a last column has their ``weight``.

        Notes
        -----
        Each estimate holds all the noise of one unit's change, so these show where an
        effect comes from, and overstate how much effects differ.
        """
        if not self.model._design.follows_units:
            raise PanelDataError(
                f"switcher_effects() lists switches, and design {self.model._design.name!r} "
                "compares rows. Fit design='did' or design='before_after'."
            )
        panel, causal = self._averaged()[0], self._estimate.causal
        return switcher_table(panel, self.model._design, self.params, causal)

    @property
    def weights(self) -> pd.Series:
        """The paper's regression weights W, on the frame's index; zero where unused.

        These are eq. 20's, Theorem 2's or Proposition 6's, times any sampling
        weights. The last two can be negative. With leads, they are the first horizon's.
        """
        return self._on_frame(self._details.weights, "weights", fill=0.0)

    def matched_set(self, unit: Hashable, time: Hashable) -> pd.DataFrame:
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
        self._require_horizon_zero("matched_set()")
        (means, cells), panel, model = self._averaged(), self._panel, self.model
        row = find_row(means, unit, time)
        rows, weights = members(means, model._design, model._own_sets, row)
        if cells is not None:
            weights = shared_out(panel, cells, np.bincount(rows, weights, len(means)))
            rows, weights = np.flatnonzero(weights), weights[weights > 0]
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
            What to compare, as in a formula: ``"educ + lag(hours)"``, on the rows that
            have them all. By default the covariates and the third part; for a difference
            in differences also the lagged outcomes, and their changes as far back as
            `lags` or `placebo`.

        Returns
        -------
        DataFrame
            The matched means of the ``treated`` (or switchers) and the ``control``
            rows, and their difference in pooled standard deviations, as
            ``std_diff_before`` and ``std_diff_after`` matching. A difference in
            differences with ``estimand="ate"`` has a row for each term and direction of
            switch, "on" or "off", since their imbalances would cancel in one.
        """
        (panel, cells), design = self._averaged(), self.model._design
        if terms is None:
            values, names = balance_variables(panel, design)
        else:
            block = Part(self.model._source.seeing(terms), terms).block_with_gaps(
                self._panel.rows
            )
            values, names = block.values, block.names
            if cells is not None:
                values = known_means(cells, values, self._panel.mass)
        return balance_table(
            self._sides(panel, cells), values, names, terms is not None
        )

    def _sides(self, panel: Panel, cells: Groups | None) -> dict[str, BalanceGroups]:
        self._require_horizon_zero("balance()")
        weights = self._details.weights
        weights = weights if cells is None else cells.sum(weights)
        return balance_groups(panel, self.model._design, weights)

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
            A chi-square test, from the joint influence of the two fits. With switchers
            in under 30 clusters that rejects too often, so it is Hotelling's F test, on
            their number less one.
        """
        everything = choice("coefficients", coefficients, ("all", "treatment")) == "all"
        if self._panel.by is not None or self._estimate.covariance is not None:
            raise PanelDataError(
                "spec_test() compares one effect with one, over many treated units. "
                "Fit without `moderator`, on data with several switchers."
            )
        self._require_horizon_zero("spec_test()")
        model = self.model
        gap, cov = self._derive(
            partial(
                weighted_less_plain,
                design=model._design,
                sets=model._own_sets,
                everything=everything,
                by_row=not self._estimate.influence.per_unit,
            )
        )
        test = wald(gap.params, cov, "The specification test", self._covariance.df)
        given = Clustering(self._panel, self._fitted, self._request)
        clusters = given.requested()[0] if self._request.kind in BY_CLUSTER else None
        movers = given.treated(clusters or self._panel.unit)
        if not 1 < movers < FEWEST_FOR_WHITE:  # a single one has drawn a warning
            return test
        exact = hotelling(test.statistic * (1 - 1 / movers), test.df, movers - 1)
        exact.df = test.df
        return exact

    def placebo_pvalues(self, reps: int = 9999, rng: Seed = 0) -> pd.Series:
        """Test for no effect, by giving the clusters' paths of treatment to each other.

        Parameters
        ----------
        reps : int
            The number of random assignments; if there are no more, each is tried once.
        rng : int or Generator
            The seed.

        Returns
        -------
        Series
            For each effect, the share of assignments, the data's own among them, whose
            estimate is at least as large in size. A synthetic control for one treated
            unit is ranked among those of its controls.
        """
        draws = self._covariance.draws
        if self._estimate.covariance is None or draws is None:
            if self.model._design.name == "matched_sets":
                raise NotAvailable(
                    "placebo_pvalues() reassigns the treatment, and `matched_sets` are tied "
                    "to the real one. Use wild_test()."
                )
            return super().placebo_pvalues(reps, rng)
        pvalues = rank_pvalues(self.params.to_numpy(), draws)
        return pd.Series(pvalues, self.params.index, name="pvalue")

    def remove_data(self) -> None:
        """Delete everything held per row or per unit. Tables and tests still work."""
        if self._held is not None and self.model._design.refine is None:
            with suppress(NotAvailable):
                self._scale_and_inverse("scale")
        super().remove_data()

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        kind: str = "effects",
        band: bool | None = None,
    ) -> Figure:
        """Draw the event study, or else the effects with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha : float
            One minus the coverage. Bars are pointwise intervals, and the shaded band
            covers all the effects drawn at once.
        kind : {"effects", "balance", "paths", "sensitivity", "smoothness"}
            "balance" draws `balance`; for a difference in differences, by lag. "paths"
            draws the mean outcome of the switchers and of their controls around the
            switch, before any covariates or `adjust`. The last two draw `sensitivity`,
            for relative magnitudes and for smoothness.
        band : bool, optional
            Pass False to leave the band out of an event study's picture.

        Returns
        -------
        Figure
        """
        choice("kind", kind, ("effects", "balance", "paths", *SENSITIVITY_PLOTS))
        if kind == "effects":
            return self._plot_effects(ax, alpha, band)
        inapplicable(f"to kind={kind!r}", band=band)
        if kind in SENSITIVITY_PLOTS:
            return self._plot_sensitivity(ax, alpha, kind=SENSITIVITY_PLOTS[kind])
        draw = self._paths_picture() if kind == "paths" else self._balance_picture()
        canvas, ax = figure_axes(ax)
        draw(ax)
        return canvas

    def _paths_picture(self) -> Callable[[Axes], None]:
        panel, design = self._averaged()[0], self.model._design
        if design.name != "did":
            raise PanelDataError(
                "kind='paths' follows switchers and their controls, which design "
                f"{design.name!r} does not have. Fit design='did'."
            )
        self._require_horizon_zero("kind='paths'")
        paths = outcome_paths(panel, design)
        return partial(draw_paths, paths, panel.treatment, panel.outcome)

    def _balance_picture(self) -> Callable[[Axes], None]:
        (panel, cells), design = self._averaged(), self.model._design
        if design.name == "did":
            table = balance_by_lag(panel, design, self._sides(panel, cells))
            return partial(draw_balance_by_lag, table, panel.treatment)
        if (table := self.balance()).empty:
            raise PanelDataError(
                "kind='balance' draws the covariates and the third part, and this model has "
                "neither. Name the variables in a table instead, as in balance('age')."
            )
        return partial(draw_balance, table)
