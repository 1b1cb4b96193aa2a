"""What the data cannot identify, and where they identify it only weakly."""

import numpy as np

from ...inference.regression import dropped_warning
from ...linalg.least_squares import least_squares
from ...reporting.drawing import period_label
from ...support.errors import IdentificationError, PanelDataError, counted, listing
from ...support.types import Array
from .common_step import CommonStep, adjugate_system
from .matrices import Design, moving_with_treatment
from .options import SlopeOptions

FEW_STAYERS = 20
FEW_IN_PERIOD = 5
DOMINANT_UNITS = 5
#: A common regressor that keeps less of its variance among stayers is suspect.
LOW_VARIATION = 0.1

WIDEN = "Raise bandwidth= or trim=, so that more units count as stayers"


def require_movers(design: Design, stayers: Array, bandwidth: float) -> None:
    """Refuse a design in which no unit has coefficients of its own."""
    if not design.determinant.any():
        raise IdentificationError(
            f"There are no movers: in no level of {design.panel.unit.name!r} do "
            f"{listing(design.slopes)} all vary, and independently. Remove terms, or "
            "give them common coefficients after a second bar: 'y ~ d | id + year | z'."
        )
    if stayers.all():
        raise IdentificationError(
            f"There are no movers: the bandwidth {bandwidth:.4g} is not below the largest "
            f"determinant, {np.abs(design.determinant).max():.4g}. Lower bandwidth=."
        )


def require_near_stayers(design: Design, stayers: Array) -> list[str]:
    """Check that enough stayers move a little, since beta^S is their local slope."""
    near = int(np.count_nonzero(design.determinant[stayers]))
    found = f"{counted(near, 'stayer')} with a determinant other than zero"
    if near < 3:
        raise IdentificationError(
            f"The stayers' effect is not identified: there are {found}. With a continuous "
            "regressor, raise bandwidth= or trim=. With a discrete one, use "
            "estimand='movers', and bounds() for the whole population."
        )
    if near < FEW_STAYERS:
        return [
            f"The stayers' effect rests on {found}, so its error is unsure. {WIDEN}."
        ]
    return []


def _remedy(design: Design) -> str:
    simplify = "estimate fewer shifts and common coefficients"
    if design.square:
        return f"{WIDEN}, or {simplify}."
    return (
        f"Use only {design.p} periods per unit, so that near stayers serve instead, or "
        f"{simplify}."
    )


def _informants(design: Design) -> str:
    return "stayers" if design.square else "units with more rows than coefficients"


def _moved_by(design: Design, direction: Array) -> list[int]:
    """List the units' own coefficients that change when delta moves in a direction."""
    change, qr = design.qr.solve(design.w_times(direction)), design.qr
    common = design.common.std(axis=0) @ np.abs(direction[design.n_shifts :])
    shifts = (abs(design.shifts) @ np.abs(direction[: design.n_shifts])).max()
    floor = 1e-6 * (common + shifts)
    return [
        j
        for j in range(design.p)
        if (np.abs(change[:, j]) > floor * np.sqrt(qr.variance_factor(j))).any()
    ]


def require_identified(design: Design, step: CommonStep) -> list[str]:
    """Let a dependent column of W go only if the treatment's effect does not need it."""
    terms = [design.panel.x.terms[j] for j in design.columns]
    treatment = {
        j for j, term in enumerate(terms, start=design.lead) if term == terms[0]
    }
    moved: set[int] = set()
    for j, direction in step.aliases.items():
        moved |= set(_moved_by(design, direction))
        if moved & treatment or (
            j < design.n_shifts and design.time_effects == "slopes"
        ):
            raise _unidentified(design, step, j)
    warnings = dropped_warning(design.w_names, step.kept)
    if moved:
        names = listing(design.names[j] for j in sorted(moved))
        warnings[0] = (
            f"{warnings[0]} The averages reported for {names} include their part."
        )
    return warnings


def _unidentified(design: Design, step: CommonStep, j: int) -> IdentificationError:
    name, count = design.w_names[j], int(step.informing.sum())
    if count <= len(design.w_names):
        return _too_few(design, count)
    if j == design.n_shifts and not design.lead:
        remedy = "A common intercept needs regressors that change, or are zero, in some units."
    elif j >= design.n_shifts:
        remedy = "Remove it, or move it before the bar."
    elif design.time_effects == "slopes":
        remedy = (
            "Slope shifts need each term to vary across units in every period, the first "
            "included. Remove time_effects='slopes'."
        )
    else:
        remedy = (
            "Either there are too few stayers in that period, or the movers all move "
            "together. Leave the period out with subset=, or remove the time effect."
        )
    return IdentificationError(
        f"{name!r} cannot be told apart from the units' own coefficients among the "
        f"{count:,} {_informants(design)}. {remedy}"
    )


def _too_few(design: Design, count: int) -> IdentificationError:
    return IdentificationError(
        f"There are too few stayers for the shifts and common coefficients "
        f"({listing(design.w_names, 3)}): the {_informants(design)} number {count:,}. "
        + _remedy(design)
    )


def require_informants(design: Design, step: CommonStep) -> list[str]:
    """Check that the first step has residuals left to measure its own error."""
    k, units = len(step.kept), design.panel.unit
    if not k:
        return []
    count = int(step.informing.sum())
    spare = count if design.square else (units.counts - design.qr.rank).sum()
    if spare <= k or count < 2:
        raise _too_few(design, count)
    unsure = f"so the standard errors may be too small. {_remedy(design)}"
    if count < FEW_STAYERS or spare < 5 * k:
        return [
            f"The shifts and common coefficients rest on only {count:,} "
            f"{_informants(design)}, {unsure}"
        ]
    if design.n_shifts:
        periods = design.panel.periods.compact()
        seen = periods.sum(units.expand(step.informing))
        if (thin := seen < FEW_IN_PERIOD).any():
            return [
                f"The shifts for {periods.name!r} = "
                f"{listing(map(period_label, periods.levels[thin]), 3)} rest on fewer than "
                f"{FEW_IN_PERIOD} {_informants(design)}, so their standard errors are too "
                "small. Leave those periods out with subset=."
            ]
    return []


def low_variation(design: Design, step: CommonStep, stayers: Array) -> list[str]:
    """Warn of common regressors whose variation fades with the determinant (T = p).

    Section 4.1 needs adj(X)W to vary where det(X) is zero. A function of X does
    not, and then its coefficient picks up the near stayers' own slopes.
    """
    common = step.kept >= design.n_shifts
    if not (design.square and common.any() and design.determinant[stayers].any()):
        return []
    y, z, _ = adjugate_system(design, np.ones(len(stayers), dtype=bool))
    rows = slice(design.lead, None)  # an intercept's follows the regressors' origin
    z = z[:, rows, design.p + step.kept]
    adjugates = design.cofactors[0][:, rows]
    scale = np.abs(adjugates).max(axis=(0, 2))[:, None]
    z /= scale
    # What a unit would contribute if the regressor were noise of variance one.
    reach = np.sum((adjugates / scale) ** 2, axis=(1, 2))

    def own_variance(units: Array) -> Array:
        stacked = z[units].reshape(-1, z.shape[2])
        fit, variance = (
            least_squares(stacked, y[units, rows].ravel()),
            np.zeros(z.shape[2]),
        )
        variance[fit.kept] = 1 / fit.inverse.diagonal() / reach[units].sum()
        return variance

    low = own_variance(stayers) < LOW_VARIATION * own_variance(~stayers)
    if not (low & common).any():
        return []
    names = listing(design.w_names[j] for j in step.kept[low & common])
    return [
        f"Among the stayers there is hardly any variation in {names}, and they alone "
        "identify common coefficients when T = p. The estimates may be badly biased. "
        "Remove such terms, or add periods."
    ]


def outcome_level(design: Design, step: CommonStep, stayers: Array) -> list[str]:
    """Warn if eq. 18's residuals are mostly det(X) times the intercept, which it omits."""
    near = design.determinant[stayers]
    if not (design.lead and len(step.kept)) or np.count_nonzero(near) < FEW_STAYERS:
        return []
    y, z, _ = adjugate_system(design, stayers)
    resid = y - z[:, :, design.p :] @ (step.to_delta @ step.coords)
    if (near @ resid[:, 0]) ** 2 <= 0.5 * (near @ near) * np.sum(resid**2):
        return []
    return [
        f"The level of {design.panel.outcome!r} is so far from zero that it swamps the "
        "stayers' estimate of the shifts and common coefficients. Subtract its mean, or "
        "use estimand='all', which does not depend on it."
    ]


def domination(design: Design, stayers: Array) -> list[str]:
    """Warn if a few movers carry most of the noise in the treatment's average (eq. 19)."""
    noise = (design.shares**2 * design.qr.variance_factor(design.lead))[~stayers]
    top = min(DOMINANT_UNITS, len(noise) // 10)
    if (
        not top
        or (share := np.partition(noise, -top)[-top:].sum() / noise.sum()) <= 0.5
    ):
        return []
    return [
        f"A few units dominate the average: {top} of the {len(noise):,} movers, with a "
        f"determinant near zero or a large weight, carry {share:.0%} of the noise in the "
        f"effect of {design.slopes[0]!r}. Trim more, with trim= or bandwidth=, and see "
        "sensitivity()."
    ]


def check_options(design: Design, options: SlopeOptions) -> None:
    """Refuse options that belong to the other case, T = p or T > p."""
    if design.square and options.error_cov is not None:
        raise PanelDataError(
            f"`error_cov` does not apply when each unit has exactly as many rows as "
            f"coefficients ({design.p}), which then fit it exactly. Remove it."
        )
    given = {
        "estimand='all'": options.estimand == "all",
        "bandwidth='cv'": options.bandwidth == "cv",
    }
    for option, is_set in given.items():
        if is_set and not design.square:
            raise PanelDataError(
                f"{option} needs each unit to have exactly as many rows as coefficients "
                f"({design.p}), but some have {design.panel.unit.counts.max()}. Remove it: "
                "with more rows, only units of deficient rank need be left out."
            )


def remarks(
    design: Design, options: SlopeOptions, stayers: Array, how: str
) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings about who counts as a mover."""
    notes, warnings = [], []
    if not design.lead:
        notes.append(
            "All units share one intercept, so their levels are assumed to be unrelated "
            "to their regressors."
        )
    if how == "widened":
        notes.append(
            "Some stayers do not move at all. Their effect is taken to be that of units "
            "that move a little, and the band is wider than the rule's to "
            "hold enough of those."
        )
    exact = design.determinant == 0
    near, moving = design.shares @ (stayers & ~exact), design.shares @ ~exact
    if lost := int((exact & design.panel.movers).sum()) * (len(design.slopes) > 1):
        notes.append(
            f"In {counted(lost, 'stayer')} the treatment varies, but the terms do not all "
            "vary independently. Terms after a second bar need not."
        )
    if mixed := moving_with_treatment(design.panel):
        notes.append(
            f"The treatment also enters through {listing(mixed)}, so its coefficient is "
            "not its whole effect. See partial_effects()."
        )
    if options.trim and options.trim < (share := design.shares @ exact) - 1e-9:
        warnings.append(
            f"trim={options.trim:g} trims no mover: {share:.1%} of the units have a "
            "determinant of zero, and count towards that share. Give a larger one."
        )
    if near and how == "rule" and options.bandwidth is None and not design.square:
        notes.append(
            f"Some units have exactly {design.p} rows, so the bandwidth is the square of "
            "the rule for their det(X). bandwidth=0 trims on rank alone."
        )
    # Cross-validation weighs the fit among stayers, not the bias of leaving them out.
    if near < moving * (0.1 if how == "cv" else 0.5):
        warnings += domination(design, stayers)
    elif options.estimand == "movers" and how != "trim":
        warnings.append(
            f"The bandwidth trims {near / moving:.1%} of the units whose regressors move, "
            "so the movers may be far from typical. Lower it"
            + (", or use estimand='all'." if design.square else ".")
        )
    narrow = options.bandwidth == "rule" and design.shares @ exact > near
    if options.estimand == "all" and narrow:
        warnings.append(
            "Most stayers do not move at all, and the rule's band is too narrow for "
            "their effect to get more precise with N. Remove bandwidth='rule': the "
            "default is wider."
        )
    return notes, warnings
