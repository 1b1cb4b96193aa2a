"""The warnings that `hfe` can issue."""

from ...support.cautions import Cure, caution
from ...support.errors import (
    ConvergenceWarning,
    FewClustersWarning,
    IdentificationWarning,
    PanelDataWarning,
    counted,
    listing,
)

#: The instruments count as weak below this first-stage F.
WEAK_F = 10
#: gamma counts as near zero unless the Anderson-Rubin test rejects zero at this level.
ZERO_LEVEL = 0.001
#: A slope should rest on the within variation of at least this many units.
FEW_UNITS = 10

_WITHOUT_GAMMA = (
    "Report average_effect(population='movers'), which needs no gamma. sensitivity() shows "
    "the effect on all units at values of gamma that you find plausible."
)


@caution(IdentificationWarning)
def weak_instruments_for_gamma(first_stage_f: float) -> str:
    """The instruments hardly predict the fixed effect, so gamma may be unbounded."""
    why = f"below {WEAK_F}" if first_stage_f < WEAK_F else "but rests on too few movers"
    return (
        f"Weak instruments: the first-stage F is {first_stage_f:.3g}, {why}, so gamma, the "
        "effects on all units and their standard errors may be far off. "
        f"{_WITHOUT_GAMMA} Only instruments that better predict the unit's level can "
        "settle gamma."
    )


@caution(IdentificationWarning)
def gamma_near_zero(pvalue: float) -> str:
    """The data do not rule out gamma = 0, by which eq. 6 divides."""
    return (
        f"gamma may be near zero (Anderson-Rubin p = {pvalue:.3f} for zero). The "
        "effects on treated rows divide by gamma, so the averages can be far off unless "
        f"zero is firmly rejected, with p below {ZERO_LEVEL}. Add stronger "
        "instruments, or report average_effect(population='movers'), which needs no gamma."
    )


@caution(IdentificationWarning)
def covariate_in_one_arm(names: list[str]) -> str:
    """A covariate looks like an interaction with the treatment."""
    return (
        f"{listing(names)} varies in one arm only, as a product with the treatment "
        "does. The effects hold the covariates fixed, so they would leave out what works "
        "through that product. If it is one, remove the term and also remove "
        "common_slopes=True, so that each arm has its own slopes."
    )


@caution(IdentificationWarning)
def instrument_from_outcome(names: list[str]) -> str:
    """An instrument is computed from the outcome, against Assumption 2.4 (i)."""
    return (
        f"The instrument {listing(names)} is built from the outcome, so it is correlated "
        "with the errors and biases gamma and the effects. Remove it, unless it uses only "
        "periods outside the fit."
    )


@caution(PanelDataWarning)
def collinear_hfe_instruments(names: list[str]) -> str:
    """Instruments were dropped because they add nothing among the movers."""
    return (
        "Dropped from the instruments as constant, or collinear with earlier ones, "
        f"among movers: {listing(names, 20)}."
    )


@caution(FewClustersWarning)
def slope_from_few_units(slope: str, terms: list[str], cure: Cure | None) -> str:
    """Few units have the within variation that a slope of eq. 4 needs."""
    return (
        f"The {slope} on {listing(terms)} rests on the within variation of fewer than "
        f"{FEW_UNITS} units, so the standard errors may be too small. Remove the term, or "
        "the period if it is a period's effect" + (f", or set {cure}." if cure else ".")
    )


@caution(FewClustersWarning)
def weight_matrix_by_unit(clusters: int, column: str, conditions: int) -> str:
    """The clustered covariance of the moments is singular."""
    return (
        f"The {clusters} clusters in {column!r} are too few to weight {conditions} moment "
        "conditions, so the weight matrix is by unit. The standard errors are still "
        "clustered. Fewer covariates or instruments would need fewer clusters."
    )


@caution(FewClustersWarning)
def few_movers_per_restriction(
    count: int, clustered: bool, restrictions: int, jackknife: Cure
) -> str:
    """The weight matrix is estimated from few movers, or few clusters of them."""
    return (
        f"There are only {count} {'clusters of movers' if clustered else 'movers'} for "
        f"{counted(restrictions, 'overidentifying restriction')}, so the standard "
        "errors may be too small and J too large. Name fewer instruments after a "
        f"second bar, or use {jackknife}."
    )


@caution(ConvergenceWarning)
def gmm_not_converged(method: str) -> str:
    """The minimisation, or the iteration of the weight matrix, ran out of steps."""
    return (
        f"The {method} GMM did not converge, so these numbers are not its "
        "solution. Use stronger instruments, another `method`, or a fixed gamma."
    )


@caution(IdentificationWarning)
def empty_gamma_set(alpha: float) -> str:
    """The Anderson-Rubin test rejects every value of gamma."""
    return (
        f"The confidence set is empty: at level {alpha:g} the moments are "
        "rejected for every gamma. See jtest(), and reconsider the instruments."
    )


@caution(IdentificationWarning)
def unbounded_effects() -> str:
    """The confidence set for gamma reaches zero or infinity, and so do the effects."""
    return (
        "The robust intervals are the whole line: the data do not rule out a gamma of zero "
        f"or of infinity, at which these effects have no bound. {_WITHOUT_GAMMA}"
    )


@caution(IdentificationWarning)
def no_fixed_effects_baseline(error: str) -> str:
    """The regression that the plot compares with failed, with this error message."""
    return f"The plot has no fixed-effects estimate. {error}"
