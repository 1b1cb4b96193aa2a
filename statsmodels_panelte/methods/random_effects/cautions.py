"""When a random-effects estimate should not be taken at its word."""

from ...support.cautions import caution
from ...support.errors import IdentificationWarning, listing


@caution(IdentificationWarning)
def lagged_outcome_with_random_effects(terms: list[str]) -> str:
    """A lagged outcome holds the unit effect, so it cannot be unrelated to it."""
    return (
        f"The model has {listing(terms)}, and past outcomes contain the unit effect, which "
        "random effects takes to be unrelated to the regressors. The coefficients are "
        "biased, and more units do not help. Fit the same formula with dpd."
    )
