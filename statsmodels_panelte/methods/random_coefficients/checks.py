"""Checks of what the data identify, which end in an error or in a warning."""

import numpy as np

from ...inference.regression import dropped_warning
from ...linalg.least_squares import least_squares
from ...reporting.drawing import period_label
from ...support.cautions import Caution, Cure
from ...support.errors import IdentificationError, PanelDataError, counted, listing
from ...support.types import Array
from . import cautions
from .cautions import FEW_IN_PERIOD, first_step_remedy, first_step_units
from .common_step import CommonStep, adjugate_system
from .matrices import UnitMatrices, moving_with_treatment
from .options import SlopeOptions
from .remedies import DOMINANT_SHARE, MANY_TRIMMED, Remedies, noisiest_movers

#: An estimate from fewer stayers than this draws a warning.
FEW_STAYERS = 20
#: A common regressor that keeps less of its variance among stayers is suspect.
LOW_VARIATION = 0.1


def require_movers(design: UnitMatrices, stayers: Array, bandwidth: float) -> None:
    """Raise an error if no unit's determinant exceeds the bandwidth."""
    if not design.determinant.any():
        raise IdentificationError(
            f"There are no movers: in no level of {design.panel.unit.name!r} do "
            f"{listing(design.slopes)} all vary, and independently. Remove terms, or "
            "give them common coefficients after a second bar: 'y ~ d | id + year | z'."
        )
    if stayers.all():
        raise IdentificationError(
            f"There are no movers: the bandwidth {bandwidth:.4g} is not below the largest "
            f"determinant, {np.abs(design.determinant).max():.4g}. Lower bandwidth=, or "
            "remove it to use the default."
        )


def require_near_stayers(stayers: Array, remedies: Remedies) -> list[Caution]:
    """Check that enough stayers move a little, since beta^S is their slope in eq. 15."""
    near = int(np.count_nonzero(remedies.design.determinant[stayers]))
    if near >= FEW_STAYERS:
        return []
    cure = remedies.more_stayers(FEW_STAYERS)
    if near < 3:
        found = f"{counted(near, 'stayer')} with a determinant other than zero"
        otherwise = (
            "Use estimand='movers'; for a 0/1 regressor, bounds() then covers the whole "
            "population."
        )
        raise IdentificationError(
            f"The stayers' effect is not identified: there are {found}. "
            + cautions.widen(cure, otherwise)
        )
    return [cautions.few_near_stayers(near, cure)]


def _affected_coefficients(design: UnitMatrices, direction: Array) -> list[int]:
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


def require_identified(
    design: UnitMatrices, step: CommonStep, remedies: Remedies
) -> list[Caution]:
    """Check that the treatment's effect does not depend on the collinear columns of W.

    If it does, raise an error. Otherwise those columns are dropped, with a warning.
    """
    terms = [design.panel.x.terms[j] for j in design.columns]
    treatment = {
        j for j, term in enumerate(terms, start=design.first_slope) if term == terms[0]
    }
    moved: set[int] = set()
    for j, direction in step.aliases.items():
        moved |= set(_affected_coefficients(design, direction))
        if moved & treatment or (
            j < design.n_shifts and design.time_effects == "slopes"
        ):
            raise _unidentified(design, step, j, remedies)
    if not moved:
        return dropped_warning(design.w_names, step.kept)
    dropped = [name for j, name in enumerate(design.w_names) if j not in step.kept]
    averages = [design.names[j] for j in sorted(moved)]
    return [cautions.collinear_with_unit_coefficients(dropped, averages)]


def _unidentified(
    design: UnitMatrices, step: CommonStep, j: int, remedies: Remedies
) -> IdentificationError:
    """Build the error for column j of W, whose coefficient is needed and not identified."""
    name, count = design.w_names[j], int(step.contributing.sum())
    if count <= len(design.w_names):
        return _too_few(design, count, remedies)
    if j == design.n_shifts and not design.has_unit_intercept:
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
        f"{count:,} {first_step_units(design.square)}. {remedy}"
    )


def _enough_stayers(design: UnitMatrices, remedies: Remedies) -> Cure | None:
    """Find the bandwidth at which the stayers suffice to estimate delta, if T = p."""
    needed = max(FEW_STAYERS, 5 * len(design.w_names))
    return remedies.more_stayers(needed) if design.square else None


def _too_few(
    design: UnitMatrices, count: int, remedies: Remedies
) -> IdentificationError:
    cure = _enough_stayers(design, remedies)
    return IdentificationError(
        f"There are too few stayers for the shifts and common coefficients "
        f"({listing(design.w_names, 3)}): the {first_step_units(design.square)} "
        f"number {count:,}. " + first_step_remedy(design.square, design.p, cure)
    )


def require_first_step_units(
    design: UnitMatrices, step: CommonStep, remedies: Remedies
) -> list[Caution]:
    """Check that the first step has enough residuals to estimate its own variance."""
    k, units = len(step.kept), design.panel.unit
    if not k:
        return []
    count = int(step.contributing.sum())
    residual_df = count if design.square else (units.counts - design.qr.rank).sum()
    if residual_df <= k or count < 2:
        raise _too_few(design, count, remedies)
    if count < FEW_STAYERS or residual_df < 5 * k:
        cure = _enough_stayers(design, remedies)
        return [cautions.few_units_in_first_step(count, design.square, design.p, cure)]
    if design.n_shifts:
        periods = design.panel.periods.compact()
        seen = periods.sum(units.expand(step.contributing))
        if (thin := seen < FEW_IN_PERIOD).any():
            labels = [period_label(level) for level in periods.levels[thin]]
            return [cautions.few_units_for_shifts(periods.name, labels, design.square)]
    return []


def low_variation(
    design: UnitMatrices, step: CommonStep, stayers: Array
) -> list[Caution]:
    """Warn of common regressors that hardly vary where the determinant is small (T = p).

    Eq. 18 needs adj(X)W to vary where det(X) is zero. If a column of W is a function
    of X it does not, and its coefficient then picks up the near stayers' own slopes.
    """
    common = step.kept >= design.n_shifts
    if not (design.square and common.any() and design.determinant[stayers].any()):
        return []
    y, z, _ = adjugate_system(design, np.ones(len(stayers), dtype=bool))
    rows = slice(design.first_slope, None)  # the intercept's row depends on X's origin
    z = z[:, rows, design.p + step.kept]
    adjugates = design.cofactors[0][:, rows]
    scale = np.abs(adjugates).max(axis=(0, 2))[:, None]
    z /= scale
    # What a unit would contribute if the regressor were noise of variance one.
    noise_variance = np.sum((adjugates / scale) ** 2, axis=(1, 2))

    def own_variance(units: Array) -> Array:
        stacked = z[units].reshape(-1, z.shape[2])
        fit, variance = (
            least_squares(stacked, y[units, rows].ravel()),
            np.zeros(z.shape[2]),
        )
        variance[fit.kept] = 1 / fit.inverse.diagonal() / noise_variance[units].sum()
        return variance

    low = own_variance(stayers) < LOW_VARIATION * own_variance(~stayers)
    if not (low & common).any():
        return []
    names = [design.w_names[j] for j in step.kept[low & common]]
    return [cautions.little_variation_among_stayers(names)]


def outcome_level(
    design: UnitMatrices, step: CommonStep, stayers: Array
) -> list[Caution]:
    """Warn if the residuals of eq. 18 are mostly det(X) times the intercept.

    The regression omits det(X) beta(X), which vanishes as the bandwidth shrinks. In a
    finite sample it can dominate if the outcome is far from zero.
    """
    near = design.determinant[stayers]
    if (
        not (design.has_unit_intercept and len(step.kept))
        or np.count_nonzero(near) < FEW_STAYERS
    ):
        return []
    y, z, _ = adjugate_system(design, stayers)
    resid = y - z[:, :, design.p :] @ (step.to_delta @ step.coords)
    if (near @ resid[:, 0]) ** 2 <= 0.5 * (near @ near) * np.sum(resid**2):
        return []
    return [cautions.outcome_far_from_zero(design.panel.outcome, Cure(estimand="all"))]


def dominant_movers(
    stayers: Array, coefficients: Array, remedies: Remedies, chosen_by: str
) -> list[Caution]:
    """Warn if a few movers account for most of the variance of the treatment's average.

    Setting aside the worst five would only pass their place to the next ones. So a
    hundredth of the movers counts as a few too, if their own `coefficients` bear that out.
    The rule for T = p is exempt, since by design it trims ever less as the sample grows.
    """
    design, noise = remedies.design, remedies.noise[~stayers]
    few, share = noisiest_movers(noise, percent=False)
    if share <= DOMINANT_SHARE and not (design.square and chosen_by == "rule"):
        few, share = noisiest_movers(noise, percent=True)
        if share > DOMINANT_SHARE:
            own, mass = (
                coefficients[~stayers, design.first_slope],
                design.shares[~stayers],
            )
            squares = (mass * (own - np.average(own, weights=mass))) ** 2
            worst = squares[np.argpartition(noise, -few)[-few:]].sum()
            share = min(share, float(worst / squares.sum())) if worst else 0.0
    if share <= DOMINANT_SHARE:
        return []
    wider, trimmed = remedies.spread_noise(stayers) or (None, 0.0)
    term, common = design.slopes[0], remedies.common_controls()
    return [
        cautions.dominant_movers(few, len(noise), share, term, trimmed, wider, common)
    ]


def check_options(design: UnitMatrices, options: SlopeOptions) -> None:
    """Raise an error for an option that needs T = p when T > p, or the reverse."""
    for name in ("error_cov", "error_variance"):
        if design.square and getattr(options, name) is not None:
            raise PanelDataError(
                f"`{name}` does not apply when each unit has exactly as many rows as "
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


def notes_and_warnings(
    stayers: Array, coefficients: Array, remedies: Remedies, chosen_by: str
) -> tuple[list[str], list[Caution]]:
    """Return the summary's notes, and the warnings, about which units count as movers."""
    design, options = remedies.design, remedies.options
    notes, warnings = [], []
    if not design.has_unit_intercept:
        notes.append(
            "All units share one intercept, so their levels are assumed to be unrelated "
            "to their regressors."
        )
    if chosen_by == "widened":
        notes.append(
            "Some stayers do not move at all. Their effect is taken to be that of units "
            "that move a little. The bandwidth is wider than the rule's, so that "
            "there are enough of those."
        )
    exact = design.determinant == 0
    near, moving = design.shares @ (stayers & ~exact), design.shares @ ~exact
    if lost := int((exact & design.panel.movers).sum()) * (len(design.slopes) > 1):
        notes.append(
            f"In {counted(lost, 'stayer')} the treatment varies, but the terms do not all "
            "vary independently. Terms after a second bar need not."
        )
        kept = int((~exact & design.panel.movers).sum())
        if lost > kept and (common := remedies.common_controls()):
            term = design.slopes[0]
            warnings.append(
                cautions.movers_lost_to_controls(term, kept, lost + kept, common)
            )
    if mixed := moving_with_treatment(design.panel):
        notes.append(
            f"The treatment also enters through {listing(mixed)}, so its coefficient is "
            "not its whole effect. See partial_effects()."
        )
    if options.trim and options.trim < (share := design.shares @ exact) - 1e-9:
        larger = remedies.larger_trim()
        warnings.append(
            cautions.trim_removes_no_mover(options.trim, float(share), larger)
        )
    if near and chosen_by == "rule" and options.bandwidth is None and not design.square:
        notes.append(
            f"Some units have exactly {design.p} rows, so the bandwidth is the square of "
            "the rule for their det(X). bandwidth=0 trims on rank alone."
        )
    # Cross-validation weighs the fit among stayers, not the bias of leaving them out.
    if near < moving * (0.1 if chosen_by == "cv" else MANY_TRIMMED):
        if not any(w.is_a(cautions.movers_lost_to_controls) for w in warnings):
            warnings += dominant_movers(stayers, coefficients, remedies, chosen_by)
    elif options.estimand == "movers":
        cures = (
            remedies.fewer_trimmed(),
            Cure(estimand="all") if design.square else None,
        )
        warnings.append(cautions.many_movers_trimmed(float(near / moving), *cures))
    narrow = options.bandwidth == "rule" and design.shares @ exact > near
    if options.estimand == "all" and narrow:
        warnings.append(cautions.rule_bandwidth_too_narrow(Cure(bandwidth=None)))
    return notes, warnings
