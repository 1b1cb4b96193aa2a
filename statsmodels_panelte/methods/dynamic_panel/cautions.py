"""When a dynamic panel estimate should not be taken at its word."""

from ...support.cautions import Cure, caution
from ...support.errors import IdentificationWarning, listing


@caution(IdentificationWarning)
def instrument_proliferation(count: int, units: int, cure: Cure | None) -> str:
    """The instruments are many beside the units."""
    remedy = "Collapse them, and use fewer lags" if cure is None else f"Use {cure}"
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
def weak_dynamic_instruments(
    names: list[str], f: float, system: bool, has_set: bool, cure: Cure | None
) -> str:
    """The lags hardly predict a regressor, as when a variable is near a random walk."""
    text = (
        f"The instruments are weak for {listing(names)} (first-stage F = {f:.1f}), as "
        "happens when a variable is close to a random walk or has large unit effects. The "
        f"estimate leans towards {'pooled least squares' if system else 'fixed effects'}, "
        "and its intervals may cover too rarely."
    )
    if has_set:
        text += " anderson_rubin() gives a confidence set that holds regardless."
    if cure is None and system:
        return text + " Fewer lags, or fewer instrumented regressors, may help."
    if cure is None:
        return text + (
            " System GMM is usually less biased, but its instruments are weak here too."
        )
    text += f" They are strong with {cure}"
    if system:
        return text + "."
    return text + ", whose further assumption difference_in_hansen() tests."


@caution(IdentificationWarning)
def serially_correlated_errors(pvalue: float, name: str) -> str:
    """The differenced residuals are correlated two periods apart."""
    return (
        f"The test of second-order serial correlation rejects (p = {pvalue:.2g}), so the "
        "errors in levels seem correlated over time, and second lags are not valid "
        "instruments. Add a further lag of the outcome to the regressors, or start the "
        f"instruments later, with lags({name}, 3) in the third part, and check ar_test(3)."
    )


@caution(IdentificationWarning)
def moments_rejected_everywhere(alpha: float) -> str:
    """The Anderson-Rubin set is empty."""
    return (
        f"The confidence set is empty: at level {alpha:g} the moments are rejected at every "
        "value. See jtest() and ar_test(2), and reconsider the instruments."
    )


@caution(IdentificationWarning)
def dynamic_moments_rejected(pvalue: float) -> str:
    """Hansen's test rejects the instruments."""
    return (
        f"Hansen's test rejects the instruments (p = {pvalue:.2g}). The estimate and its "
        "analytic standard errors both assume that they are valid. Check which regressors "
        "are taken as strictly exogenous, and whether the model has enough lags."
    )
