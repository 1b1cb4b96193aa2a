"""The options of one generalized Mundlak model, checked."""

from dataclasses import dataclass
from typing import Any

from ...stages.cross_fitting.learners import Learner, read_learner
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
    treatment is 0/1.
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

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        return {**state, "levels": "keep", "repeats": 1} if version == 1 else state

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

    reason = f"to estimator={estimator!r}"
    if estimator not in TRIMMED:
        why = "" if given["estimator"] else ", the default for a non-binary treatment"
        inapplicable(reason + why, overlap=given["overlap"], target=target == "sample")
    if estimator == "ipw":
        inapplicable(reason, outcome=given["outcome"])
    if estimator == "linear":
        unused = {n: given[n] for n in ("propensity", "outcome", "rng", "n_jobs")}
        inapplicable(reason, **unused, folds=folds > 1, balancing=balancing != "means")
    if given["propensity"] is None and given["outcome"] is None:
        if folds == 1 and balancing != "select":
            inapplicable("to the default models with folds=1", rng=given["rng"])
        if folds == 1 or not binary:
            inapplicable("without a logit or a learner to cross-fit", n_jobs=n_jobs)
    if folds == 1:
        inapplicable("without folds to split into", repeats=(repeats or 1) > 1)
    if balancing != "mixture":
        inapplicable("without balancing='mixture'", n_types=given["n_types"])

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
    )
