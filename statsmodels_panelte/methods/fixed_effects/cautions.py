"""When a regression with fixed effects should not be taken at its word."""

from ...panel.data import Panel
from ...support.cautions import Caution, Cure, caution
from ...support.errors import IdentificationWarning, listing
from .bias.options import BiasCorrection

#: With fewer rows per unit than this, a lagged outcome always draws a warning.
SHORT_PANEL = 30
#: A bias of more standard errors than this draws a warning. At this size a 95% interval
#: covers in 92% of samples.
LARGE_BIAS = 0.5


@caution(IdentificationWarning)
def nickell_bias(
    terms: list[str],
    unit: str,
    rows_per_unit: float,
    analytical: Cure | None = None,
    jackknife: Cure | None = None,
    linear: bool = True,
) -> str:
    """A lagged outcome stands beside unit effects (Nickell 1981)."""
    cures = " or ".join(str(cure) for cure in (analytical, jackknife) if cure)
    remedies = [
        "Use pte.dpd, which is consistent however short the panel is." * linear,
        f"In a long panel, {cures} removes most of the bias." * bool(cures),
    ]
    return (
        f"Nickell's bias: the model has {listing(terms)} beside an effect for each "
        f"{unit!r}, with only {rows_per_unit:.1f} rows per unit. That understates "
        "the outcome's persistence, which biases the other coefficients and the long-run "
        "effect, and more units do not help. "
    ) + (
        " ".join(filter(None, remedies))
        or "Compare the fit without the lagged outcome."
    )


def nickell_warning(
    panel: Panel,
    terms: list[str],
    size: tuple[int, int],
    link: str,
    large: bool = False,
) -> list[Caution]:
    """List the caution about Nickell's bias, if it applies to this model and sample.

    `terms` are built from the outcome and taken as exogenous, and `size` holds the numbers
    of rows and of units. `large` says that the bias matters even if the panel is long.
    """
    rows, units = size
    if (
        not panel.has_unit_effects
        or not terms
        or not (rows < SHORT_PANEL * units or large)
    ):
        return []
    cures = [
        None
        if rows < fewest * units or own.obstacle(panel, link in ("logit", "probit"))
        else Cure(bias_correction=own.kind)
        for own, fewest in (
            (BiasCorrection("analytical", 1), 3),
            (BiasCorrection("jackknife", None), 4 if link == "identity" else 10),
        )
    ]
    found = panel.unit.name, rows / units, cures[0], cures[1], link == "identity"
    return [nickell_bias(list(terms), *found)]


@caution(IdentificationWarning)
def incidental_parameters(
    terms: list[str],
    rows_per_effect: float,
    analytical: Cure | None,
    exact: Cure | None,
) -> str:
    """A logit's or probit's slopes are biased by more than `LARGE_BIAS` standard errors."""
    cures = " or ".join(str(cure) for cure in (analytical, exact) if cure)
    return (
        f"Incidental-parameter bias: each fixed effect is estimated from {rows_per_effect:.1f} "
        f"rows, which inflates the coefficients by roughly {1 / rows_per_effect:.0%} or more. "
        f"For {listing(terms)} that is over half a standard error, and more units do not "
        f"help. {f'Use {cures}.' if cures else 'Use fewer effects.'}"
    )


@caution(IdentificationWarning)
def bias_remains(
    kind: str, rows_per_unit: float, cure: Cure | None, linear: bool
) -> str:
    """A correction removes the bias of order 1 / T only, and the rest is not small."""
    remedies = [str(cure)] * bool(cure) + ["pte.dpd"] * linear
    return (
        f"The {kind} correction removes only the leading part of the bias. With "
        f"{rows_per_unit:.1f} rows per unit, what is left is likely to exceed half a standard "
        "error, so the intervals cover less often than they claim. "
    ) + (
        f"Use {', or '.join(remedies)}." if remedies else "Compare the two corrections."
    )


@caution(IdentificationWarning)
def corrected_to_unit_root(kind: str, persistence: float) -> str:
    """The corrected outcome is not stationary, as the correction assumes it to be."""
    return (
        f"After the {kind} correction, the coefficients of the lagged outcome add up to "
        f"{persistence:.3f}. The correction assumes a stationary outcome, so it cannot be "
        "trusted at or above 1. Model the outcome's growth instead, with diff()."
    )


@caution(IdentificationWarning)
def nothing_to_correct(cure: Cure) -> str:
    """The linear and Poisson models have no bias if the regressors are strictly exogenous."""
    return (
        "The analytical correction changes nothing here: with bias_lags=0, the default when "
        "no term is written as lag() of the outcome, this model has no bias. If a regressor "
        f"responds to past outcomes, pass {cure} or more."
    )


def incidental_note(rows: int, levels: int) -> str:
    """Say how few rows each effect of a logit or probit is estimated from."""
    return (
        f"There are {rows / levels:.1f} rows for each fixed effect. With few rows per effect "
        "the coefficients are biased away from zero (the incidental parameters problem)."
    )
