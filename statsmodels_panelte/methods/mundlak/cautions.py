"""The kinds of caution that a generalized Mundlak fit can issue, and their wording."""

from ...stages.reversals import did_advice
from ...support.cautions import Cure, caution
from ...support.errors import (
    ConvergenceWarning,
    FewClustersWarning,
    IdentificationWarning,
    PanelDataWarning,
    counted,
    listing,
    show,
)


def separating_terms(treatment: str, predictors: list[str]) -> str:
    """Name the terms that predict the treatment, if any, and end with a space."""
    if not predictors:
        return ""
    return (
        f"Within groups, {treatment!r} is separated or nearly so, most of all by "
        f"{listing(predictors)}. Remove or coarsen any such term that is no confounder. "
    )


@caution(IdentificationWarning)
def poor_overlap_of_movers(
    share: float,
    treatment: str,
    predictors: list[str],
    cure: Cure | None,
    did_formula: str | None = None,
) -> str:
    """Most of the movers' rows are outside the overlap set."""
    message = (
        f"Poor overlap: only {share:.1%} of the movers' rows are in the overlap set, and "
        f"the effect is an average over those alone. "
    )
    if did_formula:
        return (
            f"{message}{treatment!r} is seldom reversed, so the period nearly tells which "
            f"rows are treated. {did_advice(did_formula)}"
        )
    return (
        f"{message}{separating_terms(treatment, predictors)}With {cure}, no row is left "
        "out, and those whose treatment is least predictable count most."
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
    scores: int,
    movers: int,
    cross_fitted: bool,
    effect: str | None,
    from_effect: int,
    linear: Cure,
    trend: Cure | None = None,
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
    if from_effect:
        message += (
            f" Groups' shares of rows by {effect!r} make up {from_effect} of the scores: "
            "coarsen that effect, or replace it with a trend among the covariates"
            f"{f', as in {trend}' if trend else ''}."
        )
    return f"{message} With {linear}, which equals fe, the scores do no harm."


@caution(FewClustersWarning)
def too_many_products(columns: int, movers: int, cure: Cure) -> str:
    """The products of scores and covariates are many for models that are cross-fitted."""
    return (
        f"With the products of scores and covariates, the models have {columns} columns "
        f"for only {counted(movers, 'mover')}. Cross-fitting then adds noise that the "
        f"standard error partly misses, so the interval is a little too short. Use {cure}."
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


def _moves(shift: float, errors: float) -> str:
    return f"moves the estimate by about {shift:+.2g}, or {errors:.1f} standard errors"


@caution(IdentificationWarning)
def outcome_curved_in_covariates(
    outcome: str, covariates: list[str], shift: float, errors: float, cure: Cure
) -> str:
    """The squares of some covariates predict the outcome, and change the estimate."""
    return (
        f"{outcome!r}, or the effect on it, is not linear in {listing(covariates)}, and "
        f"adding the squares {_moves(shift, errors)}. The standard error does not include "
        f"this bias. Use {cure}."
    )


@caution(IdentificationWarning)
def learners_worse_than_defaults(
    options: list[str], shift: float, errors: float, cure: Cure
) -> str:
    """The learners given as `options` predict worse than the default models."""
    whose = " and ".join(f"`{option}`" for option in options)
    return (
        f"The learner for {whose} predicts held-out groups worse than the default model, "
        f"and using the default {_moves(shift, errors)}. A learner that smooths too much "
        "leaves confounding behind, which the standard error does not include. Tune it, "
        f"or use {cure}."
    )


@caution(IdentificationWarning)
def types_do_not_balance(types: int, shift: float, errors: float, cure: Cure) -> str:
    """Groups differ in ways that the mixture's types do not capture."""
    return (
        f"The {types} types do not capture how the groups differ: balancing on the group "
        f"means instead {_moves(shift, errors)}. The standard error does not include this "
        f"bias. Use {cure}."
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
