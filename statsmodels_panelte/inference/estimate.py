"""What a method hands to the shared code: its parameters and their influence function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeAlias, TypeVar, cast

import numpy as np

from ..linalg.groups import Groups
from ..panel.data import Panel
from ..panel.identification import WithinColumns
from ..support.cautions import Caution, from_sentences
from ..support.storage import Stored
from ..support.types import Array, State
from .covariance import Covariance
from .design_matrix import LeastSquares, Regression
from .influence import Influence
from .placebo import PlaceboSource

Stats = TypeVar("Stats")
Details = TypeVar("Details")
S = TypeVar("S")
D = TypeVar("D")


@dataclass(eq=False)
class Sample(Stored):
    """Which of the panel's rows an estimate uses.

    Attributes
    ----------
    used : ndarray or None
        A mask of the rows that enter; None for all.
    dropped : dict
        The number of the other rows, by reason.
    treated : ndarray or None
        The rows whose clusters count as treated; by default those of the movers.
    regression_size : (int, int) or None
        The numbers of observations and parameters, n and K, where the estimate comes from
        a regression but has no `Regression`. They give the factor (n - 1) / (n - K).
    """

    used: Array | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    treated: Array | None = None
    regression_size: tuple[int, int] | None = None


@dataclass(eq=False)
class Description(Stored):
    """What a summary or a comparison says of an estimate. No number depends on it.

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
        Lines for the summary's header, and for under its table. An estimator lists its
        warnings here and never issues them, since it also runs on bootstrap samples.
    caveats : dict
        Warnings that apply only to some standard errors: under "analytic" to all that
        do not resample, and under "independent" to those that take rows as independent.
    """

    estimand: str = ""
    label: tuple[str, str] = ("effect", "see note")
    headline: dict[str, float] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[Caution] = field(default_factory=list)
    caveats: dict[str, Caution] = field(default_factory=dict)

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        return {"caveats": {}, **state, "warnings": from_sentences(state["warnings"])}


class Replicator(Protocol):
    """Re-estimates the parameters on resampled clusters."""

    def reweighted(self, counts: Array) -> Array:
        """Return the parameters with cluster g taken ``counts[g]`` times; NaN if none."""


class Shortcut(Protocol):
    """A way to resample that is faster than refitting, and equal to it. It is `Stored`."""

    def replicator(
        self, panel: Panel, estimate: "Estimate", clusters: Groups
    ) -> Replicator | None:
        """Return the fast replicator, or None if these clusters require refitting."""


class Correction(Protocol):
    """A method's own small-sample correction of clustered errors. It is `Stored`."""

    #: A sentence on the correction, which the summary adds to that on the clusters.
    explanation: str

    def clustered(self, estimate: "Estimate", clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores.

        An empty `label` or `description` stands for that of ordinary clustering.
        """

    def warnings_without(self, estimate: "Estimate", clusters: Groups) -> list[Caution]:
        """List what is wrong with standard errors that do not use this correction."""

    def joined(self, parts: Sequence[Any]) -> "Correction":
        """Return the correction of a frame, given those of its partitions in order.

        `parts` may fetch an item from the workers each time that it is asked for. A large
        correction can keep `parts` and go through them one at a time.
        """


@dataclass(eq=False)
class Estimate(Stored, Generic[Stats, Details]):
    """A method's output on one panel.

    Parameters and their influence are all that clustering, bands and tests between
    methods need. The attributes from `regression` on are optional, and a method gives
    one only if it really has it. A covariance that needs one is refused without it.

    Attributes
    ----------
    params, names
        The parameters and their names.
    causal : list of str
        The parameters that are effects; the first is the headline one.
    influence : Influence
        Each unit's or row's influence on the parameters.
    sample : Sample
        The rows that are used.
    about : Description
        What the summary says.
    stats, details
        The method's own `Stored` dataclasses, for its Results. ``remove_data`` keeps
        `stats` and deletes `details`, so anything per row or unit goes in `details`.
    regression : Regression or None
        The design and residuals, if the estimate is a single regression.
    shortcut : Shortcut or None
        A fast way to bootstrap and jackknife. Without one, every stage is refitted.
    correction : Correction or None
        Replaces the usual cluster factor, and the warnings about few clusters.
    covariance : Covariance or None
        The only valid covariance, for a design that rules out all the others.
    placebos : PlaceboSource or None
        The effects that come out if a control is treated instead. It is not saved.
    within : WithinColumns or None
        On a Dask frame, what stands for the rows that were used, if those are not all.
        It shows which terms a dropped column depends on, and is not saved.
    auxiliary : tuple of Estimate
        Further regressions on the same rows and effects, such as first stages, whose
        covariances the results report. On a Dask frame they are summed by unit too.
    """

    params: Array
    names: list[str]
    causal: list[str]
    influence: Influence
    sample: Sample = field(default_factory=Sample)
    about: Description = field(default_factory=Description)
    stats: Stats = field(default=cast("Stats", None))
    details: Details = field(default=cast("Details", None))
    regression: Regression | None = None
    shortcut: Shortcut | None = None
    correction: Correction | None = None
    covariance: Covariance | None = None
    auxiliary: tuple["Estimate", ...] = ()

    placebos: PlaceboSource | None = None
    within: WithinColumns | None = None

    def _stored_state(self) -> State:
        state = super()._stored_state()
        return {k: v for k, v in state.items() if k not in ("placebos", "within")}

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        step = {1: _from_version_1, 2: _from_version_2}.get(version)
        return state if step is None else step(state)

    def with_record(self, stats: S, details: D) -> "Estimate[S, D]":
        """Return a copy that carries a method's own records."""
        return replace(cast("Estimate[S, D]", self), stats=stats, details=details)

    @property
    def fitted(self) -> Regression:
        """`regression`, for an estimate that is known to have one."""
        assert self.regression is not None
        return self.regression

    @property
    def causal_positions(self) -> list[int]:
        """The positions of the effects among the parameters."""
        return [self.names.index(name) for name in self.causal]

    @property
    def df_resid(self) -> int:
        """The observations less the parameters, absorbed ones included."""
        if self.regression is not None:
            return self.regression.df_resid
        n, k = self.sample.regression_size or (len(self.influence), len(self.params))
        return max(n - k, 1)

    def working_variances(self, clusters: Groups) -> Array | None:
        """Split each effect's variance by cluster, if the errors were independent.

        That takes a regression with a score for each row; other estimates give None.
        """
        if self.regression is None or self.influence.per_unit:
            return None
        return self.regression.working_variances(self.causal_positions, clusters)

    def unclustered_variances(self) -> Array:
        """Return each effect's variance if every score were a cluster of its own."""
        return self.influence.sums_of_squares(self.causal_positions)

    def nested_parameters(self, clusters: Sequence[Groups]) -> int:
        """Count the absorbed parameters that the cluster factor leaves out of K."""
        return (
            0
            if self.regression is None
            else self.regression.nested_parameters(clusters)
        )

    def without_data(self: "Estimate") -> "Estimate":
        """Return a copy with nothing per row or per unit."""
        return Estimate(
            self.params,
            self.names,
            self.causal,
            Influence(np.zeros((0, 0)), per_unit=self.influence.per_unit),
            replace(self.sample, used=None, treated=None),
            self.about,
            self.stats,
            covariance=self.covariance,
        )


def _from_version_1(state: State) -> State:
    """Gather the description. Each method's Results converts its `stats` and `details`."""
    said = ("estimand", "label", "facts", "notes", "warnings")
    about = state["about"] = Description(**{name: state.pop(name) for name in said})
    about.warnings = from_sentences(about.warnings)
    about.headline = state["stats"].get("average", {})
    if (regression := state["regression"]) is not None:
        regression.kept = state["details"].get("kept", np.zeros(0, dtype=int))
        regression.within_ss = state["details"].get("within_ss", 0.0)
    return state


def _from_version_2(state: State) -> State:
    """Gather the influence, the sample and the regression, which were loose attributes."""
    scores, bread, multiplier = (
        state.pop(n) for n in ("scores", "bread", "multiplier")
    )
    rows = state.pop("score_rows")
    influence = Influence(scores, bread, multiplier, rows)
    if (first_stage := state.pop("first_stage", None)) is not None and scores.size:
        influence = Influence(influence.values() + first_stage, rows=rows)
    influence.per_unit = state.pop("per_unit")
    influence.leverage_factor = state.pop("inflation", None)
    if caveat := state.pop("sandwich_caveat", None):
        (state["about"].caveats["analytic"],) = from_sentences([caveat])
    if (old := state["regression"]) is not None:
        own = {name: value for name, value in vars(old).items() if name != "caveat"}
        kind = Regression if old.errors == "likelihood" else LeastSquares
        state["regression"] = kind(scores, multiplier, bread=bread, rows=rows, **own)
    loose = ("used", "dropped", "treated_rows", "small_sample")
    sample = Sample(*(state.pop(name) for name in loose))
    absent = {"shortcut": None, "correction": None}
    return {**absent, **state, "influence": influence, "sample": sample}


def join(estimates: Sequence[Estimate], size: int) -> Estimate:
    """Join estimates on one panel of `size` rows, so that they have one covariance.

    The effects come first. The scores of the result are influence values.
    """
    scored, used, treated = np.zeros((3, size), dtype=bool)
    for part in estimates:
        scored[slice(None) if part.influence.rows is None else part.influence.rows] = (
            True
        )
        used |= True if part.sample.used is None else part.sample.used
        if part.sample.treated is not None:
            treated[part.sample.treated] = True
    causal = [name for part in estimates for name in part.causal]
    values = {n: v for e in estimates for n, v in zip(e.names, e.params, strict=True)}
    names = list(dict.fromkeys([*causal, *values]))
    places = np.cumsum(scored) - 1
    scores = np.zeros((places[-1] + 1, len(names)), order="F")
    for part in estimates:
        rows = places if part.influence.rows is None else places[part.influence.rows]
        for name, column in zip(part.names, part.influence.values().T, strict=True):
            scores[rows, names.index(name)] = column
    per_unit = any(part.influence.per_unit for part in estimates)
    return Estimate(
        params=np.array([values[name] for name in names]),
        names=names,
        causal=causal,
        influence=Influence(scores, rows=np.flatnonzero(scored), per_unit=per_unit),
        sample=Sample(used, treated=np.flatnonzero(treated) if treated.any() else None),
        about=Description(
            estimand=estimates[0].about.estimand,
            warnings=[found for part in estimates for found in part.about.warnings],
            caveats={k: v for e in estimates[::-1] for k, v in e.about.caveats.items()},
        ),
    )


#: A method with its options fixed. It must pickle without the user's frame, so
#: it is a ``functools.partial`` of a module-level function.
Estimator: TypeAlias = Callable[[Panel], Estimate]
