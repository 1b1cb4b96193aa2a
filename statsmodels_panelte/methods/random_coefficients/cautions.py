"""The warnings that `crc` can issue. An argument named `square` tells whether T = p."""

from ...inference.regression import collinear_terms
from ...support.cautions import Cure, caution
from ...support.errors import (
    ConvergenceWarning,
    FewClustersWarning,
    IdentificationWarning,
    PanelDataWarning,
    counted,
    listing,
)

#: A period's shift should be estimated from at least this many units.
FEW_IN_PERIOD = 5


def widen(cure: Cure | None, otherwise: str) -> str:
    """Name the bandwidth that gives enough stayers, or say what to do if none does."""
    if cure:
        return f"Pass {cure}, so that more units count as stayers."
    return f"No bandwidth gives enough stayers and keeps most movers. {otherwise}"


def _or_common_controls(cure: Cure | None) -> str:
    return f" To give the other terms common coefficients, pass {cure}." if cure else ""


def first_step_units(square: bool) -> str:
    """Name the units from which the shifts and common coefficients are estimated."""
    return "stayers" if square else "units with more rows than coefficients"


def first_step_remedy(square: bool, p: int, cure: Cure | None) -> str:
    """Say what to do when those units are too few."""
    simplify = "estimate fewer shifts and common coefficients"
    if square:
        return widen(cure, f"Add periods, or {simplify}.")
    return f"Use only {p} periods per unit, so that near stayers serve instead, or {simplify}."


@caution(PanelDataWarning)
def collinear_with_unit_coefficients(dropped: list[str], averages: list[str]) -> str:
    """Columns of W were dropped, and some of the units' own coefficients absorb them."""
    return (
        f"{collinear_terms(dropped)} The averages reported for {listing(averages)} "
        "include their part of the outcome, so they depend on which terms were dropped."
    )


@caution(FewClustersWarning)
def few_near_stayers(count: int, cure: Cure | None) -> str:
    """Few stayers move at all, and the local linear slope of eq. 15 needs them."""
    return (
        f"The stayers' effect rests on {counted(count, 'stayer')} with a determinant "
        f"other than zero, so its standard error is unreliable. "
        + widen(cure, "Report the movers' effect alone, which is the default estimand.")
    )


@caution(FewClustersWarning)
def few_units_in_first_step(count: int, square: bool, p: int, cure: Cure | None) -> str:
    """Few units contribute to the estimate of delta."""
    return (
        f"The shifts and common coefficients rest on only {count:,} "
        f"{first_step_units(square)}, so the standard errors may be too small. "
        + first_step_remedy(square, p, cure)
    )


@caution(FewClustersWarning)
def few_units_for_shifts(column: str, periods: list[str], square: bool) -> str:
    """Few of the units that estimate delta are seen in some periods."""
    return (
        f"The shifts for {column!r} = {listing(periods, 3)} rest on fewer than "
        f"{FEW_IN_PERIOD} {first_step_units(square)}, so their standard errors are too "
        "small. Leave those periods out with subset=."
    )


@caution(IdentificationWarning)
def little_variation_among_stayers(names: list[str]) -> str:
    """Regressors with common coefficients hardly vary where det(X) is near zero."""
    return (
        f"Among the stayers there is hardly any variation in {listing(names)}, and only "
        "the stayers identify common coefficients when T = p. The estimates may be badly "
        "biased. Remove such terms, or add periods."
    )


@caution(IdentificationWarning)
def outcome_far_from_zero(outcome: str, cure: Cure) -> str:
    """Eq. 18 omits det(X) times the intercept, and here that term is large."""
    return (
        f"The level of {outcome!r} is so far from zero that it swamps the "
        "stayers' estimate of the shifts and common coefficients. Subtract its mean, or "
        f"use {cure}, which does not depend on that level."
    )


@caution(IdentificationWarning)
def dominant_movers(
    count: int,
    movers: int,
    share: float,
    term: str,
    trimmed: float,
    wider: Cure | None,
    common: Cure | None,
) -> str:
    """A few movers account for most of the variance of the average.

    `trimmed` is the share of the units that move which the bandwidth `wider` sets aside.
    """
    text = (
        f"A few units dominate the average: {count:,} of the {movers:,} movers, with a "
        f"determinant near zero or a large weight, carry {share:.0%} of the noise in the "
        f"effect of {term!r}." + _or_common_controls(common)
    )
    if wider:
        return text + (
            f" To spread the noise, pass {wider}. That leaves out {trimmed:.0%} of the "
            "units that move, and estimates the effect for the others."
        )
    return text + (
        " Trimming cannot spread that noise. pte.fe gives a more precise average, in which "
        "units count by how much they move."
    )


@caution(IdentificationWarning)
def movers_lost_to_controls(term: str, kept: int, varying: int, cure: Cure) -> str:
    """Most units whose treatment varies are stayers, because other terms do not vary."""
    return (
        f"{term!r} varies in {varying:,} units, but the average can use only {kept:,} of "
        "them, because every term before the bar must vary in a mover."
        + _or_common_controls(cure)
    )


@caution(PanelDataWarning)
def trim_removes_no_mover(trim: float, share: float, cure: Cure) -> str:
    """The units that never move already exceed the share to be trimmed."""
    return (
        f"trim={trim:g} trims no mover: {share:.1%} of the units have a "
        f"determinant of zero, and count towards that share. Pass {cure} instead."
    )


@caution(IdentificationWarning)
def many_movers_trimmed(share: float, narrower: Cure, cure: Cure | None) -> str:
    """The movers' average leaves out many of the units whose regressors change."""
    return (
        f"The bandwidth trims {share:.1%} of the units whose regressors move, "
        f"so the movers may be far from typical. Pass {narrower}"
        + (f", or use {cure}." if cure else ".")
    )


@caution(IdentificationWarning)
def rule_bandwidth_too_narrow(cure: Cure) -> str:
    """Under the rule of thumb, the variance of the stayers' effect does not fall."""
    return (
        "Most stayers do not move at all, and bandwidth='rule' is too narrow for "
        f"their effect to get more precise with N. Use {cure}: the default is wider."
    )


@caution(ConvergenceWarning)
def error_cov_not_positive_definite() -> str:
    """The estimate of V had to be repaired before it could weight the rows."""
    return (
        "The estimated error covariance was not positive definite, so its smallest "
        "eigenvalues were raised. The estimates stay consistent, but may be less "
        "precise than without error_cov='estimate'."
    )


@caution(FewClustersWarning)
def few_units_for_error_cov(
    units: int, periods: int, jackknife: Cure, unweighted: Cure
) -> str:
    """V is estimated from few units, and the standard errors ignore its sampling error."""
    return (
        f"The error covariance rests on only {counted(units, 'unit')} with residuals for "
        f"{periods:,} periods. The standard errors take it as known, and may be too "
        f"small. Use {jackknife}, or {unweighted}."
    )


@caution(FewClustersWarning)
def few_movers_in_table(count: int, cure: Cure | None) -> str:
    """The table of the movers' averages rests on few units."""
    return (
        f"The movers' table rests on {counted(count, 'unit')}, so its standard "
        "errors may be far too small."
        + (f" Pass {cure} for more movers." if cure else "")
    )


@caution(FewClustersWarning)
def few_stayers_for_test(stayers: int, restrictions: int, cure: Cure | None) -> str:
    """The test of the stayers' trends has little power."""
    return (
        f"The test has only {stayers:,} stayers for {counted(restrictions, 'restriction')}"
        ", so it can detect little. " + widen(cure, "Do not rely on it.")
    )
