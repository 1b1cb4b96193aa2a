"""The kinds of caution that a generalized Mundlak fit can issue, and their wording."""

from ...support.cautions import Cure, caution
from ...support.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    PanelDataWarning,
    counted,
    listing,
    show,
)


def overlap_advice(treatment: str, predictors: list[str], wider: Cure | None) -> str:
    """Say what to do about poor overlap, given the terms that predict the treatment."""
    example = "" if wider is None else f", as with {wider}"
    if not predictors:
        return f"Use fewer balancing scores, or widen `overlap`{example}."
    return (
        f"Within groups, {treatment!r} is separated or nearly so, most of all by "
        f"{listing(predictors)}. Remove or coarsen such terms, or widen "
        f"`overlap`{example}. For staggered adoption, use wfe."
    )


@caution(IdentificationWarning)
def poor_overlap_of_movers(
    share: float, treatment: str, predictors: list[str], cure: Cure | None
) -> str:
    """Most of the movers' rows are outside the overlap set."""
    return (
        f"Poor overlap: only {share:.1%} of the movers' rows are in the overlap set. "
        f"{overlap_advice(treatment, predictors, cure)}"
    )


@caution(IdentificationWarning)
def extreme_weight_in_overlap_set(largest: float, cure: Cure) -> str:
    """The overlap set admits propensity scores very close to 0 or 1."""
    return (
        f"Extreme weights: one row has an inverse-propensity weight of {largest:,.0f}. "
        f"Narrow the overlap set, as with {cure}."
    )


@caution(ConvergenceWarning)
def mundlak_logit_not_converged(treatment: str) -> str:
    """The default propensity model did not converge on some training set."""
    return (
        "The propensity logit did not converge. Look for covariates that nearly "
        f"separate {treatment!r}."
    )


@caution(PanelDataWarning)
def two_valued_dose(treatment: str, values: list[float]) -> str:
    """The treatment has two values, but they are not 0 and 1."""
    return (
        f"{treatment!r} takes only the values {listing(values)}, and is read as a dose. "
        "For the doubly robust estimator, recode it as 0/1."
    )


@caution(IdentificationWarning)
def trees_without_cross_fitting(cure: Cure) -> str:
    """A learner that is made of trees predicts its own training rows."""
    return (
        "With folds=1, trees predict the rows that they were grown on, which biases the "
        f"estimate and its standard error. Use {cure}."
    )


@caution(IdentificationWarning)
def too_many_balancing_scores(
    scores: int, movers: int, cross_fitted: bool, effect: str | None, from_effect: int
) -> str:
    """There are few movers for each score. The second `effect` may bring many scores."""
    message = (
        f"There are {scores} balancing scores for only {counted(movers, 'mover')}, so "
        "the models are overfitted"
    )
    if cross_fitted:
        message += ": they predict held-out groups badly, and the estimate is noisy."
    else:
        message += ", and the standard error may be too small."
    if not from_effect:
        return f"{message} Use fewer terms."
    return (
        f"{message} Groups' shares of rows by {effect!r} make up {from_effect} of the "
        "scores: coarsen that effect, or replace it with a trend among the covariates."
    )


@caution(IdentificationWarning)
def splits_without_overlap(failed: int, total: int, cure: Cure) -> str:
    """Some splits into folds gave no estimate."""
    return (
        f"{failed} of {total} splits into folds had no overlap, or all movers in one "
        "fold, and are left out. The estimate rests on very few rows: use fewer terms, "
        f"or {cure}."
    )


def _seed_matters(count: int, error: float) -> str:
    return (
        f"The estimate depends on `rng`: averaged over {count} splits into folds, it "
        f"still moves by {error:.0%} of its standard error."
    )


@caution(ConvergenceWarning)
def too_few_splits(count: int, error: float, cure: Cure) -> str:
    """The Monte Carlo error is large, and more splits would reduce it."""
    return f"{_seed_matters(count, error)} Pass {cure}, or use fewer terms."


@caution(ConvergenceWarning)
def outlying_splits(count: int, error: float, cure: Cure) -> str:
    """The Monte Carlo error is large, because a few splits are outliers."""
    return (
        f"{_seed_matters(count, error)} A few splits give wild estimates (see "
        f"`split_estimates`), so more would not help. Use fewer terms, or {cure}."
    )


@caution(IdentificationWarning)
def weakly_identified_mixture(
    types: int, steps_without_converging: int | None, smallest: int | None, cure: Cure
) -> str:
    """EM did not converge, a type has only `smallest` groups, or the types overlap."""
    if steps_without_converging:
        problem = f"did not converge in {steps_without_converging:,} EM steps"
    elif smallest is not None:
        problem = f"has a type with only about {counted(smallest, 'group')}"
    else:
        problem = "can hardly tell which type a group belongs to"
    return (
        f"The mixture of {types} types {problem}, as happens when the data hold fewer "
        "types. The standard error is then too small, unless it is the bootstrap's. "
        f"{'Lower `n_types`, or use' if types > 2 else 'Use'} {cure}."
    )


@caution(IdentificationWarning)
def ties_at_quantile(outcome: str, value: float) -> str:
    """The outcome's distribution has a point mass at a quantile."""
    return (
        f"Many rows of {outcome!r} equal {show(value)}, where a quantile falls. Its "
        "standard error assumes a continuous outcome."
    )


@caution(IdentificationWarning)
def unbalanced_group_levels(outcome: str, gap: float) -> str:
    """After weighting, treated and untreated rows come from groups of different levels."""
    return (
        f"The weights leave the groups' levels of {outcome!r} unbalanced: the mean level "
        f"of the treated rows differs from that of the untreated by {gap:+.3g}. Average "
        "effects are not affected, since the levels are taken out, but quantile effects "
        "are biased by about as much. Add balancing scores in the formula's third part, "
        "such as the treatment times a covariate or a trend."
    )
