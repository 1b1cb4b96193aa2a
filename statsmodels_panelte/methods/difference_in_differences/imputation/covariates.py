"""What the summary says of covariates whose slopes are fitted on the untreated rows."""

from ....inference.regression import collinear_terms
from ....panel.data import Panel
from ....support.cautions import Caution, caution
from ....support.errors import IdentificationWarning, listing
from .columns import DesignColumns
from .untreated import UntreatedFit


def without_slope(columns: DesignColumns, fit: UntreatedFit) -> list[str]:
    """Name the covariates that the other terms explain in the untreated rows."""
    pairs = zip(columns.names, columns.slopes, strict=True)
    return [name for name, own in pairs if not fit.kept[own].any()]


def covariate_notes(columns: DesignColumns, fit: UntreatedFit) -> list[str]:
    """Say, for the summary, which slopes each covariate was given."""
    roles: dict[str, list[str]] = {}
    dropped = without_slope(columns, fit)
    for name, varies in zip(columns.names, columns.varying, strict=True):
        if name not in dropped:
            role = "one slope" if varies else "a slope in each period"
            roles.setdefault(role, []).append(name)
    said = "; ".join(f"{role} for {listing(own)}" for role, own in roles.items())
    return [f"The covariates were fitted on the untreated rows: {said}."] * bool(said)


@caution(IdentificationWarning)
def covariates_follow_treatment(terms: list[str]) -> str:
    """Some covariates are built from the outcome or the treatment."""
    return (
        f"The treatment can change {listing(terms)}, which the formula builds from the "
        "outcome or the treatment. This estimator reads covariates during treatment, so "
        "adjusting for them removes part of the effect. Take them out of the formula."
    )


def covariate_cautions(
    panel: Panel, columns: DesignColumns, fit: UntreatedFit
) -> list[Caution]:
    """Warn of covariates that were dropped, or that the treatment can change."""
    found = []
    if dropped := without_slope(columns, fit):
        found.append(collinear_terms(dropped))
    terms = [*panel.built_from_outcome(panel.x), *panel.built_from_treatment(panel.x)]
    if terms := [term for term in dict.fromkeys(terms) if term != panel.x.terms[0]]:
        found.append(covariates_follow_treatment(terms))
    return found
