"""Warnings about the treatment and the two formulas, which apply to both estimators."""

from ...stages.reversals import describe_switches, did_advice
from ...support.cautions import caution
from ...support.errors import IdentificationWarning, listing


@caution(IdentificationWarning)
def propensity_terms_after_treatment(terms: list[str]) -> str:
    """The propensity model holds a lead, or the outcome of the same period."""
    return (
        f"The propensity terms {listing(terms)} are measured after the "
        "treatment that they predict, which biases the effects. Use lag() on them."
    )


@caution(IdentificationWarning)
def time_varying_structural_terms(variables: list[str], treatment: str) -> str:
    """The structural model holds covariates that are not measured at baseline."""
    return (
        f"The structural model holds the time-varying {listing(variables)}. If earlier "
        "treatment moves them, this biases the effects: put them in `propensity` only. "
        f"Write lags of the treatment as lag({treatment}, k), or cover them with window=."
    )


@caution(IdentificationWarning)
def treatment_seldom_reversed(
    treatment: str, starts: int, stops: int, formula: str
) -> str:
    """Nearly all switches go the same way. `formula` is the one to give to `did`."""
    return (
        f"{describe_switches(treatment, starts, stops)}, so it is close to staggered "
        "adoption, and a trend in the outcome may be taken for an effect. "
        f"{did_advice(formula)}"
    )
