"""What the summary says of covariates whose slopes are fitted on the untreated rows."""

from ....panel.data import Panel
from ....support.cautions import Caution, caution
from ....support.errors import IdentificationWarning, listing
from .untreated import UntreatedDesign, UntreatedFit


def covariate_notes(design: UntreatedDesign, fit: UntreatedFit) -> list[str]:
    """Say, for the summary, which slopes each covariate was given."""
    names = design.panel.x.names[1:]
    roles: dict[str, list[str]] = {}
    for name, varies, own in zip(names, design.varying, design.slopes, strict=True):
        role = "one slope for" if varies else "a slope in each period for"
        if not fit.kept[own].any():
            role = "no slope, since the other terms explain it, for"
        roles.setdefault(role, []).append(name)
    said = "; ".join(f"{role} {listing(own)}" for role, own in roles.items())
    return [f"The covariates were fitted on the untreated rows: {said}."] * bool(said)


@caution(IdentificationWarning)
def covariates_follow_treatment(terms: list[str]) -> str:
    """Some covariates are built from the outcome or the treatment."""
    return (
        f"The treatment can change {listing(terms)}, which the formula builds from the "
        "outcome or the treatment. This estimator reads covariates during treatment, so "
        "adjusting for them removes part of the effect. Take them out of the formula."
    )


def covariate_cautions(panel: Panel) -> list[Caution]:
    """Warn of covariates that cannot predict the untreated outcome."""
    terms = [*panel.built_from_outcome(panel.x), *panel.built_from_treatment(panel.x)]
    terms = [term for term in dict.fromkeys(terms) if term != panel.x.terms[0]]
    return [covariates_follow_treatment(terms)] if terms else []
