"""The options of one generalized Mundlak model, checked."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ...stages.cross_fitting.learners import Learner, read_learner
from ...support.cautions import Cure
from ...support.errors import PanelDataError, show
from ...support.options import choice, inapplicable, integer, interval, jobs, seed
from ...support.storage import Stored
from ...support.types import State

_ESTIMATORS = ("aipw", "ipw", "regression", "linear", "partial")
#: The estimators that average over an overlap set, and so need a 0/1 treatment.
TRIMMED = _ESTIMATORS[:3]
DEFAULT_FOLDS = 5
DEFAULT_OVERLAP = (0.05, 0.95)
_MOST_TYPES = 50
_MOST_REPEATS = 10_000


@dataclass(frozen=True)
class MundlakSettings(Stored):
    """The options of `GeneralizedMundlak`, with the defaults filled in.

    A `propensity` or an `outcome` of None stands for the default model. If `repeats` is
    None, splits are added until the seed hardly matters. `binary` says whether the
    treatment is 0/1. `chosen` names the options that the user set, and that may be refused
    beside others.
    """

    estimator: str
    binary: bool
    propensity: Learner | None
    outcome: Learner | None
    folds: int
    overlap: tuple[float, float]
    target: str
    balancing: str
    n_types: int
    seed: int
    n_jobs: int | None
    levels: str
    repeats: int | None
    chosen: frozenset[str] = frozenset()

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 1:
            return {**state, "levels": "keep", "repeats": 1}
        return {"chosen": frozenset(), **state}

    def cure(self, **changes: Any) -> Cure:
        """Return `changes`, and reset each option of the user's that they make unusable."""
        estimator = changes.get("estimator", self.estimator)
        folds, balancing = 1, "means"
        if estimator != "linear":
            folds = changes.get("folds", self.folds)
            balancing = changes.get("balancing", self.balancing)
        kept = self.chosen - set(changes)
        unused = _unused_options(estimator, self.binary, folds, balancing, kept)
        defaults = {"target": "population", "balancing": "means"}
        return Cure(**changes, **{n: defaults.get(n) for n in unused if n in kept})

    @property
    def learners(self) -> list[Learner]:
        """The models that are not the default ones."""
        return [learner for learner in (self.propensity, self.outcome) if learner]

    @property
    def has_influence(self) -> bool:
        """Whether the estimate's influence function is known.

        The error of an arbitrary learner can be ignored only if the estimator is insensitive
        to it to first order (Neyman orthogonal), which "ipw" and "regression" are not.
        """
        relied_on = {"ipw": self.propensity, "regression": self.outcome}
        return relied_on.get(self.estimator) is None


def _unused_options(
    estimator: str, binary: bool, folds: int, balancing: str, chosen: Collection[str]
) -> dict[str, str]:
    """Return the options that would do nothing beside these ones, each with the reason."""
    unused: dict[str, str] = {}

    def add(reason: str, *names: str) -> None:
        for name in names:
            unused.setdefault(name, reason)

    reason = f"to estimator={estimator!r}"
    if estimator not in TRIMMED:
        why = (
            "" if "estimator" in chosen else ", the default for a non-binary treatment"
        )
        add(reason + why, "overlap", "target")
    if estimator == "ipw":
        add(reason, "outcome")
    if estimator == "linear":
        add(reason, "propensity", "outcome", "rng", "n_jobs", "folds", "balancing")
    if "propensity" not in chosen and "outcome" not in chosen:
        if folds == 1 and balancing != "select":
            add("to the default models with folds=1", "rng")
        if folds == 1 or not binary:
            add("without a logit or a learner to cross-fit", "n_jobs")
    if folds == 1:
        add("without folds to split into", "repeats")
    if balancing != "mixture":
        add("without balancing='mixture'", "n_types")
    return unused


def read_settings(binary: bool, **given: Any) -> MundlakSettings:
    """Check the constructor's options, and refuse those that would do nothing."""

    def option(name: str, default: Any) -> Any:
        return default if given[name] is None else given[name]

    estimator = option("estimator", "aipw" if binary else "partial")
    estimator = choice("estimator", estimator, _ESTIMATORS)
    target = choice("target", given["target"], ("population", "sample"))
    balancing = choice("balancing", given["balancing"], ("means", "mixture", "select"))
    folds = integer(
        "folds", option("folds", 1 if estimator == "linear" else DEFAULT_FOLDS), 1
    )
    n_types = integer("n_types", option("n_types", 2), 2)
    if n_types > _MOST_TYPES:
        raise PanelDataError(
            f"`n_types` must be at most {_MOST_TYPES}; got {show(n_types)}."
        )
    n_jobs = jobs(given["n_jobs"])
    repeats = given["repeats"]
    if repeats is not None:
        repeats = integer("repeats", repeats, 1)
        if repeats > _MOST_REPEATS:
            raise PanelDataError(
                f"`repeats` is {repeats:,}; the limit is {_MOST_REPEATS:,}. With 100 "
                "splits, the seed already moves the estimate only a tenth as much as "
                "with one."
            )

    default = {"target": "population", "balancing": "means", "folds": 1, "repeats": 1}
    chosen = frozenset(
        name
        for name, value in given.items()
        if value is not None and (name not in default or value != default[name])
    )
    unused = _unused_options(estimator, binary, folds, balancing, chosen)
    for name, reason in unused.items():
        inapplicable(reason, **{name: name in chosen})

    return MundlakSettings(
        estimator=estimator,
        binary=binary,
        propensity=read_learner("propensity", given["propensity"], binary),
        outcome=read_learner("outcome", given["outcome"], False),
        folds=folds,
        overlap=interval("overlap", option("overlap", DEFAULT_OVERLAP), 0, 1),
        target=target,
        balancing=balancing,
        n_types=n_types,
        seed=seed(given["rng"]),
        n_jobs=n_jobs,
        levels=choice("levels", given["levels"], ("absorb", "keep")),
        repeats=repeats,
        chosen=chosen,
    )
