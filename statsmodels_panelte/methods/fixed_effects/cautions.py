"""When a regression with fixed effects should not be taken at its word."""

from ...panel.data import Panel
from ...support.errors import listing

#: With fewer rows per unit than this, a lagged outcome draws a warning.
SHORT_PANEL = 30


def nickell_warning(panel: Panel, rows: int, units: int) -> list[str]:
    """Warn of a lagged outcome beside unit effects in a short panel (Nickell 1981)."""
    if "unit" not in panel.roles or rows >= SHORT_PANEL * units:
        return []
    if not (terms := panel.built_from_outcome(panel.x)):
        return []
    return [
        f"Nickell's bias: the model has {listing(terms)} beside an effect for each "
        f"{panel.unit.name!r}, with only {rows / units:.1f} rows per unit. That understates "
        "the outcome's persistence, which biases the other coefficients and the long-run "
        "effect, and more units do not help. Compare the fit without the lagged outcome, "
        f"or use a panel of {SHORT_PANEL} or more periods."
    ]


def incidental_note(rows: int, levels: int) -> str:
    """Say how few rows each effect of a logit or probit is estimated from."""
    return (
        "With few rows per effect the coefficients are biased away from zero "
        f"(incidental parameters); here there are {rows / levels:.1f}."
    )
