"""What a method hands to the shared code: an estimate with its scores and bread."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeAlias, TypeVar, cast

import numpy as np

from ..linalg.absorb import Absorber
from ..linalg.groups import Groups, blocks
from ..panel.data import Panel
from ..support.storage import Stored
from ..support.totals import ALONE, Total
from ..support.types import Array, State

Stats = TypeVar("Stats")
Details = TypeVar("Details")
S = TypeVar("S")
D = TypeVar("D")
G = TypeVar("G", bound=Groups)


@dataclass(eq=False)
class Regression(Stored):
    """What row-level covariances need to know of a regression.

    The regressors, with the effects projected out, are the estimate's `scores`,
    and the weighted residuals are its `multiplier`.

    Attributes
    ----------
    inverse : ndarray
        (X'WX)^-1.
    transform : ndarray
        Maps the coefficients of X to the reported ones, undoing any centring.
    effects : tuple of Groups
        The absorbed effects, on the regression's rows.
    absorbed : int
        The number of parameters that they stand for.
    errors : {"precision", "equal", "likelihood"}
        What "nonrobust" assumes: error variances inverse to the weights; equal
        ones, because the weights come from a design; or a known dispersion.
    caveat : str or None
        A warning for whoever asks for errors that take the rows as independent.
    kept : ndarray
        The positions of the columns that were not dropped as collinear.
    within_ss : float
        The sum of squares that the effects leave in the outcome.
    """

    weights: Array | None
    inverse: Array
    transform: Array
    effects: tuple[Groups, ...] = ()
    absorbed: int = 0
    errors: str = "precision"
    caveat: str | None = None
    kept: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    within_ss: float = 0.0


@dataclass(eq=False)
class Freedom(Stored):
    """Degrees of freedom that differ between parameters; `each` has one for each."""

    each: Array

    def of(self, contrast: Array) -> float:
        """Return those of a weighted sum of the parameters: the fewest among them."""
        return float(self.each[contrast != 0].min(initial=self.each.max()))

    def joint(self, contrasts: Array) -> float:
        """Return those of several sums at once, as the Wishart's in Hotelling's test."""
        return min(map(self.of, contrasts))

    def without_data(self) -> "Freedom":
        """Return what ``remove_data`` keeps: nothing per row, unit or cluster."""
        return self


@dataclass(eq=False)
class Covariance(Stored):
    """A covariance matrix, with what the summary says about it.

    Tests use `df` degrees of freedom, unless `freedom` gives each its own.
    """

    matrix: Array
    df: int
    label: str
    description: str
    facts: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    draws: Array | None = None
    freedom: Freedom | None = None


class Correction(Protocol):
    """A method's own small-sample correction of clustered errors. It must be Stored."""

    def clustered(self, estimate: "Estimate", clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores.

        An empty `label` or `description` stands for that of ordinary clustering.
        """

    def joined(self, parts: Sequence[Any]) -> "Correction":
        """Return the correction of a frame, given those of its partitions in order."""


@dataclass(eq=False)
class Description(Stored):
    """What a summary or a comparison says of an estimate. Inference never reads it.

    Attributes
    ----------
    estimand : str
        One sentence: which effect, and for whom.
    label : (str, str)
        The estimand and its population, in a word or two each, for comparisons.
    headline : dict
        The weights on the effects that give one number to compare; if empty, the
        first effect stands for the fit.
    facts, notes, warnings
        Lines for the summary's header, and for under its table.
    """

    estimand: str = ""
    label: tuple[str, str] = ("effect", "see note")
    headline: dict[str, float] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(eq=False)
class Estimate(Stored, Generic[Stats, Details]):
    """A method's output on one panel.

    To first order, the error in `params` is the column sum of
    ``(scores * multiplier[:, None]) @ bread.T``. Sampling weights are inside the
    scores. An estimator issues no warning itself, since it also runs on
    bootstrap samples; it lists them in ``about.warnings``.

    Attributes
    ----------
    causal : list of str
        The parameters that are effects; the first is the headline one.
    first_stage : ndarray or None
        What each score's row adds to that error through a step before a regression.
        Errors for independent rows leave it out.
    score_rows : ndarray or None
        The panel row that each score belongs to, in order; None for all rows.
        For scores per unit, a row of the unit.
    per_unit : bool
        Whether the scores are per unit, so that clusters must not split one.
    used : ndarray or None
        A mask of the panel's rows that enter; None for all.
    dropped : dict
        The number of the other rows, by reason.
    small_sample : (int, int) or None
        n and K of the cluster factor, for a regression without a `regression`.
    inflation : ndarray or None
        A further small-sample factor for each score, on top of `multiplier`.
    correction : Correction or None
        Replaces the cluster factor, and the warnings about few clusters.
    treated_rows : ndarray or None
        Rows whose clusters count as treated; by default the movers'.
    covariance : Covariance or None
        Stands in for clustering, where the design rules that out.
    sandwich_caveat : str or None
        A warning for whoever asks for errors that do not come from resampling.
    about : Description
        What the summary says.
    stats, details
        The method's own `Stored` dataclasses, for its Results; None until they are
        given. ``remove_data`` keeps `stats` and deletes `details`, so anything per row
        or unit goes in `details`.
    """

    params: Array
    names: list[str]
    causal: list[str]
    scores: Array
    bread: Array
    multiplier: Array | None = None
    first_stage: Array | None = None
    score_rows: Array | None = None
    per_unit: bool = False
    used: Array | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    regression: Regression | None = None
    small_sample: tuple[int, int] | None = None
    inflation: Array | None = None
    correction: Correction | None = None
    treated_rows: Array | None = None
    covariance: Covariance | None = None
    sandwich_caveat: str | None = None
    about: Description = field(default_factory=Description)
    stats: Stats = field(default=cast("Stats", None))
    details: Details = field(default=cast("Details", None))

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 1:
            # `stats` and `details` were dicts; each method's Results converts its own.
            said = ("estimand", "label", "facts", "notes", "warnings")
            state["about"] = Description(**{name: state.pop(name) for name in said})
            state["about"].headline = state["stats"].get("average", {})
            if regression := state["regression"]:
                regression.kept = state["details"].get("kept", np.zeros(0, dtype=int))
                regression.within_ss = state["details"].get("within_ss", 0.0)
        return state

    def with_record(self, stats: S, details: D) -> "Estimate[S, D]":
        """Return a copy that carries a method's own records."""
        return replace(cast("Estimate[S, D]", self), stats=stats, details=details)

    @property
    def fitted(self) -> Regression:
        """`regression`, for an estimate that is known to have one."""
        assert self.regression is not None
        return self.regression

    @property
    def resid(self) -> Array:
        """A regression's residuals, on the rows with a score."""
        assert self.multiplier is not None
        weights = self.fitted.weights
        return self.multiplier if weights is None else self.multiplier / weights

    def on_scores(self, groups: G) -> G:
        """Restrict a grouping of the panel's rows to the rows with a score."""
        return (
            groups
            if self.score_rows is None
            else cast("G", groups.select(self.score_rows))
        )

    def influence(self, groups: Groups) -> Array:
        """Sum the influence functions over a grouping of the scores."""
        own = groups.sum(self.scores, self.multiplier) @ self.bread.T
        return own if self.first_stage is None else own + groups.sum(self.first_stage)

    def by_row(self, factor: Array | None) -> Array:
        """Return each score through the bread, times its `factor`."""
        rows = self.scores @ self.bread.T
        return rows if factor is None else rows * factor[:, None]

    @property
    def _effects_bread(self) -> Array:
        return self.bread[[self.names.index(name) for name in self.causal]]

    def lever_squares(self, clusters: Groups) -> Array | None:
        """Return each cluster's part in each effect's variance under independent errors.

        That takes a regression with a score for each row; for other estimates, None.
        """
        if self.regression is None or self.per_unit:
            return None
        parts = []
        for row in self._effects_bread:
            levers = self.scores @ row
            if self.regression.weights is not None:
                levers *= self.regression.weights
            parts.append(clusters.sum(levers, levers))
        return np.array(parts).T

    def score_squares(self) -> Array:
        """Return each effect's variance if every score were a cluster of its own."""
        bread, squares = self._effects_bread, np.zeros(len(self.causal))
        for rows in blocks(len(self.scores)):
            influence = bread @ self.scores[rows].T
            if self.multiplier is not None:
                influence *= self.multiplier[rows]
            squares += np.einsum("ij,ij->i", influence, influence)
        return squares

    def nested_parameters(self, clusters: Sequence[Groups]) -> int:
        """Count the absorbed parameters of effects nested in the clusters, less one."""
        effects = self.regression.effects if self.regression else ()
        nested = [e for e in effects if any(map(e.nested_in, clusters))]
        if not nested:
            return 0
        if any(e.slopes is not None for e in nested):
            return self.fitted.absorbed - counted_with_slopes(effects, nested)
        if len(nested) == len(effects):
            return self.fitted.absorbed - 1
        return (nested[0].size if len(nested) == 1 else Absorber(nested).rank) - 1

    def without_data(self: "Estimate") -> "Estimate":
        """Return a copy with nothing per row or per unit."""
        return replace(
            self,
            scores=np.zeros((0, 0)),
            multiplier=None,
            score_rows=None,
            used=None,
            regression=None,
            inflation=None,
            correction=None,
            treated_rows=None,
            details=None,
        )


def counted_with_slopes(
    effects: Sequence[Groups], nested: Sequence[Groups], total: Total = ALONE
) -> int:
    """Count the absorbed parameters in K, where a nested effect has slopes.

    As in fixest, only the constants are exempt: every such slope counts in full.
    """

    def rank(some: Sequence[Groups]) -> int:
        return Absorber(some, None, total).rank

    constants = [Groups(e.codes, e.size) for e in nested]
    slopes = sum(
        rank([e]) - rank([constant])
        for e, constant in zip(nested, constants, strict=True)
        if e.slopes is not None
    )
    others = [e for e in effects if e not in nested]
    return rank([*constants, *others]) - rank(constants) + 1 + slopes


def df_resid(estimate: Estimate) -> int:
    """Return the scores less the parameters, absorbed ones included."""
    n, k = estimate.small_sample or (len(estimate.scores), len(estimate.params))
    if estimate.regression is None:
        return max(n - k, 1)
    return n - k - estimate.regression.absorbed


def join(estimates: Sequence[Estimate], size: int) -> Estimate:
    """Join estimates on one panel of `size` rows, so that they have one covariance.

    The effects come first. The scores of the result are influence values.
    """
    scored, used, treated = np.zeros((3, size), dtype=bool)
    for part in estimates:
        scored[slice(None) if part.score_rows is None else part.score_rows] = True
        used |= True if part.used is None else part.used
        if part.treated_rows is not None:
            treated[part.treated_rows] = True
    causal = [name for part in estimates for name in part.causal]
    values = {n: v for e in estimates for n, v in zip(e.names, e.params, strict=True)}
    names = list(dict.fromkeys([*causal, *values]))
    places = np.cumsum(scored) - 1
    scores = np.zeros((places[-1] + 1, len(names)), order="F")
    for part in estimates:
        rows = places if part.score_rows is None else places[part.score_rows]
        for name, column in zip(part.names, part.bread @ part.scores.T, strict=True):
            factor = 1 if part.multiplier is None else part.multiplier
            scores[rows, names.index(name)] = column * factor
    return Estimate(
        params=np.array([values[name] for name in names]),
        names=names,
        causal=causal,
        about=Description(
            estimand=estimates[0].about.estimand,
            warnings=[message for part in estimates for message in part.about.warnings],
        ),
        scores=scores,
        bread=np.eye(len(names)),
        score_rows=np.flatnonzero(scored),
        per_unit=any(part.per_unit for part in estimates),
        used=used,
        treated_rows=np.flatnonzero(treated) if treated.any() else None,
        sandwich_caveat=next(
            filter(None, (e.sandwich_caveat for e in estimates)), None
        ),
    )


#: A method with its options fixed. It must pickle without the user's frame, so
#: it is a ``functools.partial`` of a module-level function.
Estimator: TypeAlias = Callable[[Panel], Estimate]
