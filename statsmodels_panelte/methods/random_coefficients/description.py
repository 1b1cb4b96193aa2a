"""What the summary says of a fit, and the checks that go before it."""

from ...inference.estimate import Description
from ...panel.data import Panel
from ...reporting.drawing import period_label
from ...support.cautions import Caution
from ...support.types import Array
from . import cautions, checks
from .bandwidths import Bandwidth, Determinants, is_stayer
from .check_sums import CheckSums
from .layout import Layout
from .matrices import moving_with_treatment
from .moments import StackedMoments
from .remedies import Remedies
from .unit_weights import UnitCovariances


def _estimand(
    layout: Layout, panel: Panel, population: str, units: Determinants, stayers: Array
) -> str:
    term = panel.x.terms[0]
    effect = f"The average partial effect of {term} on {panel.outcome}"
    if panel.x.terms.count(term) > 1 and term not in panel.x.recipe.categories:
        effect = f"The average coefficients of {term} for {panel.outcome}"  # a spline
    elif moving_with_treatment(panel):
        effect = f"The average coefficient of {term} for {panel.outcome}"
    if layout.time_effects == "slopes":
        effect += f" in {period_label(panel.periods.levels[layout.in_use][0])}"
    if population == "all":
        return f"{effect} over all units: movers and stayers, mixed by their shares."
    if units.determinant[stayers].any():
        who = "whose determinant exceeds the bandwidth"
    elif len(layout.slopes) == 1:
        who = (
            "in which it varies"
            if layout.has_unit_intercept
            else "in which it is not always zero"
        )
    else:
        who = "in which all terms before the bar vary independently"
    share = units.shares @ ~stayers
    return f"{effect} among movers: the {share:.1%} of units {who}."


def description(
    system: StackedMoments,
    bandwidth: Bandwidth,
    population: str,
    total: CheckSums,
    remedies: Remedies,
    earlier: list[Caution],
) -> Description:
    """Check a fit and describe it. The `earlier` warnings come before those found here."""
    layout, options, share = system.layout, remedies.options, system.theta[-1]
    stayers = is_stayer(total.units.determinant, bandwidth.value)
    warnings = earlier + checks.check_first_step(system, total, stayers, remedies)
    notes, more = checks.notes_and_warnings(
        layout, total, stayers, remedies, bandwidth.chosen_by
    )
    facts = {
        "Movers": f"{(~stayers).sum():,}",
        "Stayers": f"{stayers.sum():,} ({share:.1%})",
        "Trimmed on": "|det(X)|" if layout.square else "det(X'X)",
        "Bandwidth": f"{bandwidth.value:.4g} ({bandwidth.chosen_by})",
    }
    if isinstance(options.error_cov, str):
        facts["Error covariance"] = "estimated"
    elif isinstance(options.error_cov, UnitCovariances):
        facts["Error covariance"] = "by unit"
    if options.error_variance is not None:
        facts["Error variance"] = {"estimate": "estimated", "given": "given"}[
            options.error_variance
        ]
    # Resampling estimates V again, so this warning applies only to analytic errors.
    caveats = [w for w in warnings if w.is_a(cautions.few_units_for_error_cov)]
    return Description(
        estimand=_estimand(layout, remedies.panel, population, total.units, stayers),
        label=("APE", "all units" if population == "all" else population),
        facts=facts,
        notes=notes,
        warnings=[w for w in warnings + more if w not in caveats],
        caveats={"analytic": caveats[0]} if caveats else {},
    )
