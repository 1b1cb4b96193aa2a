"""The warnings that all the estimators share."""

from ...support.cautions import Cure, caution
from ...support.errors import (
    FewClustersWarning,
    IdentificationWarning,
    PanelDataWarning,
    counted,
)


@caution(IdentificationWarning)
def level_without_effects(level: str, cause: str) -> str:
    """A level of the moderator has no estimate."""
    return f"There is no estimate for {level}. {cause}"


@caution(IdentificationWarning)
def covariates_not_adjusted(count: int, total: int) -> str:
    """A cohort differs from its controls in a way that the controls cannot adjust for."""
    return (
        f"In {count:,} of the {total:,} comparisons, the cohort differs from its controls "
        "in a covariate that is constant or collinear among those controls, such as a "
        "category that only the treated have. That difference is not adjusted for. Merge "
        "rare categories, or remove the covariate."
    )


@caution(PanelDataWarning)
def duplicates_in_a_panel(count: int, unit: str, time: str, cure: Cure) -> str:
    """A few repeated rows made a panel count as repeated cross-sections."""
    return (
        f"There are duplicate rows for {counted(count, 'pair')} of {unit!r} and {time!r}, so "
        "the data are taken as repeated cross-sections, although most pairs have one row. "
        f"If they are a panel, drop the duplicates, or average them with {cure}."
    )


@caution(PanelDataWarning)
def adoption_dates_unknown(count: int, treatment: str, example: str) -> str:
    """Some treated units are not seen in the period before their first treated one."""
    return (
        f"For {counted(count, 'treated unit')}, such as {example}, {treatment!r} is not seen "
        "in the period before it first changes, so the change may have come earlier. It is "
        "dated by the period in which it is first seen, and the event times may be too "
        "low. If you know the dates, write the treatment as adopted(first)."
    )


@caution(IdentificationWarning)
def groups_absent_in_some_periods(
    count: int, unit: str, example: str, cure: Cure
) -> str:
    """The groups in repeated cross-sections are not the same in every period."""
    return (
        f"Some periods have no rows for {counted(count, 'value')} of {unit!r}, such as "
        f"{example}. Repeated cross-sections pool the groups of a cohort, so a group that "
        "enters or leaves moves their mean, and that is taken for an effect. With "
        f"{cure}, each comparison uses the groups that are seen in both of its periods."
    )


@caution(FewClustersWarning)
def one_control_for_a_dose(count: int, total: int, cure: Cure) -> str:
    """Some switchers share their first dose with a single unit that has not changed."""
    return (
        f"In {count:,} of the {total:,} comparisons from the first change on, the switchers "
        "have a single control with the same first dose. No residual measures its noise, "
        f"so the standard errors may be too small. With {cure}, units with other first "
        "doses are controls too, and a linear term adjusts for the difference."
    )
