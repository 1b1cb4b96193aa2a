"""The refusals that all the estimators share."""

from typing import SupportsInt

from ...panel.data import Panel
from ...support.errors import IdentificationError, PanelDataError, counted, show
from .options import SYNTHETIC, DidOptions


def unit_label(panel: Panel, unit: SupportsInt) -> str:
    """Name a unit for a message, as in ``'state' = 'Ohio'``."""
    return f"{panel.unit.name!r} = {show(panel.unit.levels[int(unit)])}"


def period_name(panel: Panel, period: int) -> str:
    """Name a period for a message, as in ``'year' = 2005``."""
    return f"{panel.periods.name!r} = {show(panel.periods.levels[period])}"


def cohort_varies(panel: Panel, unit: SupportsInt) -> PanelDataError:
    """A unit's rows disagree on its first treated period."""
    return PanelDataError(
        f"The first treated period in {panel.treatment!r} varies within "
        f"{unit_label(panel, unit)}. Give all the rows of a unit the same one, for example "
        "with groupby(...).transform('min'), and leave it missing for the never treated."
    )


def cohorts_unknown(panel: Panel) -> IdentificationError:
    """No unit is followed over time, and the treatment does not tell the cohorts."""
    return IdentificationError(
        f"No {panel.unit.name!r} is seen in two periods, so {panel.treatment!r} does not "
        "tell which of the untreated rows belong to a group that is treated later. Put the "
        "group, such as the state, after the bar as the unit, or write the treatment as "
        "adopted(first) with each row's first treated period."
    )


def nobody_treated(panel: Panel) -> IdentificationError:
    """The treatment never starts."""
    return IdentificationError(
        f"There are no movers: no unit is ever treated, as {panel.treatment!r} is 0 in "
        "every row used. Keep the periods in which treatment starts, or check its coding."
    )


def no_period_before(panel: Panel, options: DidOptions) -> IdentificationError:
    """Every treated unit is treated from its first row on."""
    if options.anticipation:
        lead = counted(options.anticipation, "period")
        return IdentificationError(
            f"No treated unit has a period before treatment, once {lead} of anticipation "
            "are set aside. Lower `anticipation`, or add earlier periods."
        )
    return IdentificationError(
        f"There are no movers: no treated unit has a period before treatment, as "
        f"{panel.treatment!r} never changes within a unit in the rows used. Add earlier "
        "periods, and make the treatment 0 until it starts, as in treated:post or "
        "adopted(first_year)."
    )


def no_controls(panel: Panel, options: DidOptions, staggered: bool) -> Exception:
    """No unit can stand in for the treated; `staggered` says that their dates differ."""
    if options.controls == "never" and staggered:
        cure = "Use controls='not_yet', which compares them with the later treated."
        if options.estimator in SYNTHETIC:
            cure = "Use estimator='dr', which compares them with the later treated."
        return IdentificationError(
            f"There are no controls: {panel.treatment!r} changes at some time for every "
            f"unit, so none is never treated. {cure}"
        )
    return IdentificationError(
        f"There are no controls: {panel.treatment!r} changes for every unit in the same "
        "period, so its effect cannot be told from that of the period. Add units that are "
        "treated later or never. If the doses differ, fe and crc can compare those."
    )


def no_comparison(panel: Panel, options: DidOptions) -> IdentificationError:
    """Treated and untreated units exist, but no effect can be estimated."""
    cure = "Keep the rows of those periods, or try estimator='imputation'."
    if options.estimator == "imputation":
        cure = "Keep the rows of untreated units in the periods of treatment."
    if options.anticipation:
        cure = "Lower `anticipation`."
    if panel.strata is not None:
        cure = f"Compare within larger groups than {panel.strata.name!r}."
    if options.controls == "never" and options.estimator not in SYNTHETIC:
        cure = "Try controls='not_yet'."
    return IdentificationError(
        "No comparison is left: there are no controls that are seen together with a "
        f"treated unit, both in a period of its treatment and in the one before it. {cure}"
    )


def none_balanced(leads: int) -> IdentificationError:
    """No cohort has every horizon."""
    return IdentificationError(
        f"No comparison is left: no cohort has an effect at every event time from 0 to "
        f"{leads}. Lower `leads`, or remove balanced=True."
    )


def not_absorbing(panel: Panel, options: DidOptions, unit: int) -> PanelDataError:
    """The estimator needs a binary treatment that never ends."""
    return PanelDataError(
        f"estimator={options.estimator!r} needs a binary treatment that never ends, but "
        f"{panel.treatment!r} falls or takes other values than 0 and 1, as for "
        f"{unit_label(panel, unit)}. Use the default estimator, which takes doses and "
        "treatments that end."
    )


def not_a_panel(panel: Panel, options: DidOptions) -> PanelDataError:
    """The options need units that are followed over time."""
    if options.estimator in SYNTHETIC:
        return PanelDataError(
            f"estimator={options.estimator!r} needs a series for each unit, and cannot "
            f"take the rows as repeated cross-sections. Put a group that is seen in every "
            "period, such as the state, after the bar as the unit, and leave out `panel`."
        )
    return PanelDataError(
        f"panel=True needs units that are followed over time, but no {panel.unit.name!r} "
        "is seen in two periods. Remove it, and the rows are taken as repeated "
        "cross-sections."
    )


def doses_in_cross_sections(panel: Panel) -> PanelDataError:
    """Doses need units that are followed over time."""
    return PanelDataError(
        f"A dose such as {panel.treatment!r} is followed from each unit's first value, which "
        "repeated cross-sections do not have. Put the group that gets the dose after the "
        "bar as the unit, and leave out `panel`: its rows in a period are then averaged."
    )
