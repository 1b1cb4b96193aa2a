"""When a regression with fixed effects should not be taken at its word."""

from ...panel.data import Panel
from ...support.cautions import Caution, caution
from ...support.errors import IdentificationWarning, listing

#: With fewer rows per unit than this, a lagged outcome draws a warning.
SHORT_PANEL = 30


@caution(IdentificationWarning)
def nickell_bias(terms: list[str], unit: str, rows_per_unit: float) -> str:
    """A lagged outcome stands beside unit effects in a short panel (Nickell 1981)."""
    return (
        f"Nickell's bias: the model has {listing(terms)} beside an effect for each "
        f"{unit!r}, with only {rows_per_unit:.1f} rows per unit. That understates "
        "the outcome's persistence, which biases the other coefficients and the long-run "
        "effect, and more units do not help. Compare the fit without the lagged outcome, "
        f"or use a panel of {SHORT_PANEL} or more periods."
    )


def nickell_warning(panel: Panel, rows: int, units: int) -> list[Caution]:
    """List the caution about Nickell's bias, if it applies to this model and sample."""
    if not panel.has_unit_effects or rows >= SHORT_PANEL * units:
        return []
    if not (terms := panel.built_from_outcome(panel.x)):
        return []
    return [nickell_bias(list(terms), panel.unit.name, rows / units)]


def incidental_note(rows: int, levels: int) -> str:
    """Say how few rows each effect of a logit or probit is estimated from."""
    return (
        "With few rows per effect the coefficients are biased away from zero "
        f"(incidental parameters); here there are {rows / levels:.1f}."
    )
