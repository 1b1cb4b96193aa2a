"""When a regression with instruments should not be taken at its word."""

from ....support.cautions import caution
from ....support.errors import (
    FewClustersWarning,
    IdentificationWarning,
    PanelDataWarning,
    listing,
)

#: Below this first-stage F the fit warns (Staiger and Stock 1997).
WEAK_F = 10
#: From about this F on, the usual 5% t test has its size (Lee et al. 2022).
STRONG_F = 100


@caution(IdentificationWarning)
def weak_first_stage(regressor: str, f: float, alone: bool) -> str:
    """The first-stage F is below `WEAK_F`; `alone` says that no other is endogenous."""
    remedy = (
        "Use anderson_rubin(), whose confidence set holds however weak they are."
        if alone
        else "Find stronger instruments, or report reduced_form, whose tests hold."
    )
    return (
        f"Weak instruments: the first-stage F of {regressor!r} is {f:.3g}"
        f"{'' if alone else ', given the other endogenous regressors'}, below {WEAK_F}. The "
        f"estimate is then biased towards least squares, and its interval is unreliable. "
        f"{remedy}"
    )


@caution(FewClustersWarning)
def untestable_first_stage(instruments: int) -> str:
    """The covariance of the first stage's coefficients is singular."""
    return (
        f"The strength of the {instruments} instruments cannot be measured, because their "
        "covariance is singular: there are too few clusters, or some instruments vary in "
        "only one. Use fewer instruments, or smaller clusters."
    )


@caution(PanelDataWarning)
def collinear_instruments(names: list[str]) -> str:
    """Instruments were dropped, and enough remain."""
    return (
        "Dropped from the instruments, as collinear with the covariates, the fixed effects "
        f"or earlier instruments: {listing(names, 20)}."
    )


@caution(IdentificationWarning)
def exogenous_but_derived(terms: list[str]) -> str:
    """A covariate or an instrument is a function of an endogenous regressor."""
    return (
        f"{listing(terms)} is built from an endogenous regressor, but is taken as "
        "exogenous. List it among the endogenous regressors with an instrument of its own, "
        "as in 'd + d:x ~ z + z:x'."
    )


@caution(IdentificationWarning)
def empty_anderson_rubin_set(alpha: float) -> str:
    """The Anderson-Rubin test rejects every value of the coefficient."""
    return (
        f"The Anderson-Rubin set is empty: at the {100 * alpha:g}% level the data reject "
        "every value, so the instruments disagree with each other. See jtest()."
    )
