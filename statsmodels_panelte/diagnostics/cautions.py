"""The warnings of `diagnose` and of `Comparison.differences`."""

from ..support.cautions import caution
from ..support.errors import FewClustersWarning, PanelDataWarning, listing


@caution(PanelDataWarning)
def diagnosis_adds_unit_effects(formula: str) -> str:
    """The formula had other fixed effects, but not the unit's."""
    return f"diagnose() needs unit effects, so it examines {formula!r}."


@caution(FewClustersWarning)
def difference_errors_too_small(name: str) -> str:
    """A fit's own analytic errors are in doubt, and its differences inherit that."""
    return (
        f"The differences with {name!r} use clustered errors, which may be too "
        "small for that fit. Check the fit's own with cov_type='cluster-crv3'."
    )


@caution(FewClustersWarning)
def difference_ignores_correlation(name: str) -> str:
    """A fit has two-way or Driscoll-Kraay errors, which differences cannot have."""
    return (
        f"{name!r} allows for correlation between units that differences() does not: "
        "it clusters one way, by unit or above."
    )


@caution(PanelDataWarning)
def difference_of_opposite_effects(name: str, effect: str) -> str:
    """An effect of leaving treatment is compared with effects of entering it."""
    return (
        f"{name!r} is the effect of leaving treatment, and the others are not. To "
        f"reverse its sign, pass {{{name!r}: {{{effect!r}: -1}}}}."
    )


@caution(FewClustersWarning)
def difference_rests_on_one_cluster(names: list[str]) -> str:
    """A compared effect has only one effective treated cluster."""
    return (
        f"The effect of {listing(names)} rests on a single cluster, whose own noise "
        "differences() cannot see, so its errors may be far too small."
    )
