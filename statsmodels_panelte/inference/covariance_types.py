"""The table of every ``cov_type``: how each is computed, and what it needs.

To add a covariance, write a function from `Inference` to `Covariance` and give it a row
in `COVARIANCE_TYPES`. Every model that can supply what it needs then offers it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto

from ..support.errors import IdentificationError, PanelDataError, counted
from . import cautions, clustered, correlated, independent, placebo_errors, sandwich
from .clustered import Inference
from .covariance import Covariance


class Requirement(Flag):
    """What a covariance needs of an estimate, beyond each unit's influence."""

    NOTHING = 0
    #: A score for each row, and not only for each unit.
    ROW_SCORES = auto()
    #: A `Regression`, with its design and residuals.
    REGRESSION = auto()
    #: A model that is linear in the outcome.
    LINEAR_MODEL = auto()
    #: Controls that can stand in for the treated units.
    PLACEBOS = auto()


@dataclass(frozen=True)
class CovarianceType:
    """One value of ``cov_type``.

    Attributes
    ----------
    compute : callable
        Computes the covariance.
    family : {"cluster", "resampling", "independent", "correlated"}
        What it assumes: independent clusters, for a sandwich or for resampling;
        independent rows; or some other pattern of correlation.
    keywords : tuple of str
        The entries that ``cov_kwds`` may have.
    needs : Requirement
        Without this, it is refused.
    """

    compute: Callable[[Inference], Covariance]
    family: str
    keywords: tuple[str, ...] = ()
    needs: Requirement = Requirement.NOTHING


_FACTORS = ("use_correction", "df_correction")
_KERNEL = ("time", "maxlags", "kernel", *_FACTORS)
_WHITE = CovarianceType(independent.white, "independent", (), Requirement.REGRESSION)

COVARIANCE_TYPES = {
    "cluster": CovarianceType(clustered.cluster, "cluster", ("groups", *_FACTORS)),
    "cluster-crv2": CovarianceType(clustered.cluster_crv2, "cluster", ("groups",)),
    "cluster-crv3": CovarianceType(
        clustered.jackknife, "resampling", ("groups", *_FACTORS, "n_jobs")
    ),
    "bootstrap": CovarianceType(
        clustered.bootstrap, "resampling", ("groups", "reps", "rng", "n_jobs")
    ),
    "placebo": CovarianceType(
        placebo_errors.placebo, "cluster", ("groups", "size"), Requirement.PLACEBOS
    ),
    "nonrobust": CovarianceType(
        independent.nonrobust, "independent", (), Requirement.REGRESSION
    ),
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3"), _WHITE),
    "hac-groupsum": CovarianceType(
        correlated.driscoll_kraay, "correlated", _KERNEL, Requirement.ROW_SCORES
    ),
    "hac-panel": CovarianceType(
        correlated.newey_west,
        "correlated",
        ("groups", *_KERNEL),
        Requirement.ROW_SCORES,
    ),
    "stock-watson": CovarianceType(
        independent.stock_watson,
        "independent",
        (),
        Requirement.REGRESSION | Requirement.LINEAR_MODEL,
    ),
    "dyadic": CovarianceType(
        correlated.dyadic, "correlated", ("members",), Requirement.LINEAR_MODEL
    ),
}


def offered_with(supplied: Requirement) -> tuple[str, ...]:
    """List the covariances of a model whose estimates can supply this much."""
    return tuple(
        name for name, own in COVARIANCE_TYPES.items() if own.needs in supplied
    )


def _of_families(*families: str) -> tuple[str, ...]:
    return tuple(
        name for name, own in COVARIANCE_TYPES.items() if own.family in families
    )


#: What every model offers; every regression; and a linear one.
CLUSTERED = offered_with(Requirement.NOTHING)
REGRESSION = offered_with(Requirement.ROW_SCORES | Requirement.REGRESSION)
LINEAR = offered_with(~Requirement.PLACEBOS)
#: Those that take clusters; those among them that resample; those for independent rows.
BY_CLUSTER = _of_families("cluster", "resampling")
RESAMPLING = _of_families("resampling")
BY_ROW = _of_families("independent")


def _check_needs(given: Inference) -> None:
    """Refuse a covariance if the estimate lacks what it needs."""
    kind, regression = given.request.kind, given.regression
    needs, lacking = COVARIANCE_TYPES[kind].needs, None
    if Requirement.ROW_SCORES in needs and given.estimate.influence.per_unit:
        lacking = "a score for each period, and this estimate has one for each unit"
    if Requirement.REGRESSION in needs and regression is None:
        lacking = (
            "a single regression with a score for each row, which this estimate is not"
        )
    if lacking:
        raise PanelDataError(
            f"cov_type={kind!r} needs {lacking}. Use 'cluster' or 'bootstrap'."
        )


def _check_degrees_of_freedom(given: Inference) -> None:
    rows, parameters = given.estimate.sample.regression_size or (2, 1)
    if (regression := given.regression) is not None:
        rows, parameters = len(regression), len(regression) - regression.df_resid
    if rows <= parameters:
        raise IdentificationError(
            f"The {counted(rows, 'row')} used leave no degrees of freedom for a "
            "standard error. Remove terms or effects, or add data."
        )


def compute_covariance(given: Inference) -> Covariance:
    """Compute the covariance that was asked for, with the warnings that apply to it."""
    request, estimate = given.request, given.estimate
    if estimate.covariance is not None:
        if request.kind != "cluster" or request.ids or request.options:
            raise PanelDataError(
                f"This design has {estimate.covariance.label} standard errors "
                "only. Call fit() without cov_type and cov_kwds."
            )
        return estimate.covariance
    _check_degrees_of_freedom(given)
    _check_needs(given)
    chosen, caveats = COVARIANCE_TYPES[request.kind], estimate.about.caveats
    result = chosen.compute(given)
    if chosen.family == "independent" and "independent" in caveats:
        result.warnings.append(caveats["independent"])
    result.matrix, clipped = sandwich.positive_part(result.matrix)
    if clipped:
        result.warnings.append(cautions.negative_eigenvalues(result.label))
    # These checks are for effects: a fit's own, or aggregates, which have its correction.
    of_effects = bool(given.offered) or estimate.correction is not None
    if of_effects and chosen.family != "independent":
        given.advice.refuse_zero(result)
    if result.label not in RESAMPLING and "analytic" in caveats:
        result.warnings.append(caveats["analytic"])
    uncorrected = given.correction is None and request.kind != "placebo"
    if estimate.correction is not None and uncorrected:
        clusters = estimate.influence.on_scores(
            given.panel.clusters or given.panel.unit
        )
        result.warnings += estimate.correction.warnings_without(estimate, clusters)
    if not request.options.get("df_correction", True):
        result.df, result.effective_df = estimate.df_resid, None
    return result
