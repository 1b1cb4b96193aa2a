"""When a random-effects estimate should not be taken at its word."""

from ...support.cautions import Cure, caution
from ...support.errors import FewClustersWarning, IdentificationWarning, listing


@caution(IdentificationWarning)
def lagged_outcome_with_random_effects(terms: list[str]) -> str:
    """A lagged outcome holds the unit effect, so it cannot be unrelated to it."""
    return (
        f"The model has {listing(terms)}, and past outcomes contain the unit effect, which "
        "random effects takes to be unrelated to the regressors. The coefficients are "
        "biased, and more units do not help. Fit the same formula with dpd."
    )


@caution(FewClustersWarning)
def few_clusters_for_hausman(count: int, cure: Cure) -> str:
    """The unit means' coefficients rest on one value for each unit, and so on few."""
    return (
        f"With only {count} clusters, Hausman's test rejects too often. Fit with {cure}, "
        "which corrects it."
    )
