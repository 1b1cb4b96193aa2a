"""The warnings that all the estimators share."""

from ...support.cautions import caution
from ...support.errors import IdentificationWarning


@caution(IdentificationWarning)
def level_without_effects(level: str, cause: str) -> str:
    """A level of the moderator has no estimate."""
    return f"There is no estimate for {level}. {cause}"


@caution(IdentificationWarning)
def covariates_not_adjusted(count: int, total: int) -> str:
    """A cohort differs from its controls in a way that the controls cannot adjust for."""
    return (
        f"In {count:,} of the {total:,} comparisons, the cohort differs from its controls "
        "in a covariate that is constant or collinear among those controls, such as a "
        "category that only the treated have. That difference is not adjusted for. Merge "
        "rare categories, or remove the covariate."
    )
