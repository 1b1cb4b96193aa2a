"""Who switches, and who may serve as a control (eq. 31-33, and section 4.4)."""

from dataclasses import dataclass

import numpy as np

from ..fixed_effects.binary import fit_binary
from ..formula.operators import shifted
from ..linalg.groups import Groups
from ..panel.data import Panel
from ..support.errors import IdentificationError
from ..support.types import Array
from .matches import Match, caliper_match, exact_match
from .neighbors import nearest_match, whitened
from .options import Design
from .synthetic import synthetic_match


@dataclass
class Comparisons:
    """The candidates for a difference in differences, by masks on the panel's rows.

    Attributes
    ----------
    before : ndarray
        Each row's previous row, or -1.
    switches : ndarray
        Rows at which the treatment changes in the estimand's direction.
    usable : ndarray
        Rows, switching or staying, that have all that the design reads.
    cells : Groups
        Rows with the same period and treatment history.
    features : ndarray or None
        What a refinement matches on.
    """

    panel: Panel
    design: Design
    before: Array
    switches: Array
    usable: Array
    cells: Groups
    features: Array | None

    def match(self, rows: Array) -> Match:
        """Match the switchers among the masked rows to the stayers among them."""
        design, codes, panel = self.design, self.cells.codes, self.panel
        targets = np.flatnonzero(rows & self.switches)
        donors = np.flatnonzero(rows & ~self.switches)
        if design.caliper is not None:
            return caliper_match(
                targets, donors, codes, panel.y[self.before], design.caliper
            )
        contested = self.cells.any(targets) & self.cells.any(donors)
        if design.refine is None or not contested.any():
            return exact_match(targets, donors, codes, self.cells.size)
        donors = donors[contested[codes[donors]]]
        find = synthetic_match if design.refine == "synthetic" else nearest_match
        metric = self.metric(np.flatnonzero(rows & contested[codes]))
        return find(targets, donors, codes, metric, design.neighbors)

    def weights(self, rows: Array) -> Array:
        """Weight a matched switcher by its mass, and a control by what it stands in for."""
        mass, match = self.panel.mass, self.match(rows)
        matched, carried = match.spread(mass)
        weights = np.zeros(len(mass))
        weights[match.targets] = mass[match.targets] * matched
        weights[match.donors] = carried
        return weights

    def metric(self, rows: Array) -> Array:
        """Return coordinates in which nearness is Euclidean, learned from `rows`."""
        assert self.features is not None
        features, mass = self.features[rows], self.panel.mass[rows]
        if self.design.refine == "mahalanobis":
            features = whitened(features, mass)
        elif self.design.refine == "propensity":
            features = self._propensity_index(rows)[:, None]
        else:
            features = np.hstack(
                [whitened(column[:, None], mass) for column in features.T]
            )
        placed = np.zeros((len(self.panel), max(features.shape[1], 1)))
        placed[rows, : features.shape[1]] = features
        return placed

    def _propensity_index(self, rows: Array) -> Array:
        """Fit a logit of switching, with an intercept for each comparison."""
        assert self.features is not None
        features, panel = self.features[rows], self.panel
        fit = fit_binary(
            self.switches[rows].astype(float),
            features,
            matching_variables(panel, self.design.lags)[1],
            f"a switch of {panel.treatment}",
            [self.cells.select(rows)],
            panel.mass[rows],
        )
        centred = (features - features.mean(axis=0))[:, fit.kept]
        return np.einsum("ij,j->i", centred, fit.params)


def matching_variables(panel: Panel, lags: int) -> tuple[Array, list[str]]:
    """Return the lagged outcomes and the third part, with NaN where one is missing."""
    columns = [shifted(panel.y, panel.cells.shift(k)) for k in range(1, lags + 1)]
    names = [f"lag({panel.outcome}, {k})" for k in range(1, lags + 1)]
    if panel.third is not None:
        columns, names = [*columns, *panel.third.values.T], names + panel.third.names
    return np.array(columns).T, names


def _require(rows: Array, cause: str, remedy: str) -> None:
    if not rows.any():
        raise IdentificationError(f"No comparison is left: {cause}. {remedy}.")


def find_comparisons(panel: Panel, design: Design, eligible: Array) -> Comparisons:
    """Apply the design's conditions in turn, and name the one that leaves no switcher."""
    d, name, before = panel.d == 1, repr(panel.treatment), panel.cells.shift(1)
    usable = eligible & (before >= 0)
    was = d[before]
    _require(
        usable & (d != was),
        f"there are no movers, as {name} never changes between consecutive periods of a unit",
        "Use data in which the treatment changes",
    )
    if design.estimand != "ate":
        usable &= was == (design.estimand == "art")
    switches = usable & (d != was)
    way, other = ("off", "att") if design.estimand == "art" else ("on", "art")
    _require(switches, f"{name} never switches {way}", f"Try estimand={other!r}")

    cells = Groups(2 * panel.periods.codes + was, 2 * panel.periods.size)
    history = (
        panel.blocks["history"].values.T if design.history else np.zeros((0, len(d)))
    )
    for past in history[: design.lags - 1]:
        usable &= ~np.isnan(past)
        cells = Groups.of(2 * cells.codes + (past == 1))
    _require(
        switches & usable,
        f"no switcher has {name} in all {design.lags} earlier periods",
        "Lower `lags`",
    )
    for lead in range(1, design.leads + 1):
        usable &= panel.cells.shift(-lead) >= 0
    _require(
        switches & usable,
        f"no switcher is seen in all {design.leads} later periods",
        "Lower `leads`",
    )
    for future in history[design.lags - 1 :]:
        usable &= future == d
    _require(
        switches & usable,
        f"no switcher keeps its new treatment for {design.leads} more periods",
        "Lower `leads`, or remove stable=True",
    )
    features = None
    if design.refine:
        features = matching_variables(panel, design.lags)[0]
        usable &= ~np.isnan(features).any(axis=1)
        _require(
            switches & usable,
            "no switcher has all its lagged outcomes and matching variables",
            "Lower `lags`, or match on other variables",
        )
    _require(
        cells.any(usable & switches) & cells.any(usable & ~switches),
        "there are no controls, as no unit with a switcher's treatment history stays as it "
        "was in the period of the switch",
        "Lower `lags`"
        if design.lags > 1
        else "Try design='before_after', which needs none",
    )
    return Comparisons(panel, design, before, switches, usable, cells, features)
