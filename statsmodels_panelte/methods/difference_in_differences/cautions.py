"""The warnings that all the estimators share."""

from ...support.cautions import caution
from ...support.errors import IdentificationWarning


@caution(IdentificationWarning)
def level_without_effects(level: str, cause: str) -> str:
    """A level of the moderator has no estimate."""
    return f"There is no estimate for {level}. {cause}"
