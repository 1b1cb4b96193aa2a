"""When a dynamic panel estimate should not be taken at its word."""

from ...support.cautions import Cure, caution
from ...support.errors import IdentificationWarning, listing


@caution(IdentificationWarning)
def instrument_proliferation(count: int, units: int, cure: Cure | None) -> str:
    """The instruments are many beside the units."""
    remedy = "Use fewer lags in the third part" if cure is None else f"Use {cure}"
    singular = (
        " Their covariance is singular, so the second step adds little or nothing."
        if count >= units
        else ""
    )
    return (
        f"There are {count:,} instruments for {units:,} units. So many pull the estimate "
        "towards least squares, and Hansen's test then hardly ever rejects (Roodman "
        f"2009).{singular} {remedy}."
    )


@caution(IdentificationWarning)
def weak_lagged_levels(names: list[str], f: float, cure: Cure) -> str:
    """Past levels hardly predict changes, as when a variable is near a random walk."""
    return (
        f"The instruments are weak for {listing(names)}: the first-stage F is {f:.1f}. Past "
        "levels say little about changes when a variable is close to a random walk, or "
        "its unit effects are large. Difference GMM then understates persistence, and "
        f"its intervals cover too rarely. Use {cure}, which also assumes that changes are "
        "unrelated to the unit effect, and check that with difference_in_hansen()."
    )


@caution(IdentificationWarning)
def weak_system_instruments(names: list[str], f: float) -> str:
    """Neither past levels nor past changes predict a regressor well."""
    return (
        f"The instruments are weak for {listing(names)}, even with the equations in levels: "
        f"the first-stage F is {f:.1f}. The estimate leans towards pooled least squares, "
        "and its intervals cover too rarely."
    )


@caution(IdentificationWarning)
def serially_correlated_errors(pvalue: float, name: str) -> str:
    """The differenced residuals are correlated two periods apart."""
    return (
        f"The test of second-order serial correlation rejects (p = {pvalue:.2g}), so the "
        "errors in levels seem correlated over time, and second lags are not valid "
        "instruments. Add a further lag of the outcome to the regressors, or start the "
        f"instruments later, with lags({name}, 3) in the third part, and check ar_test(3)."
    )
