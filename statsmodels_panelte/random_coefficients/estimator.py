"""Average partial effects: eq. 14 and 17, and sections 4.2 and 5.3, as stacked GMM."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..inference.estimate import Description, Estimate
from ..panel.data import Panel
from ..reporting.drawing import period_label
from ..solvers.gmm import UnitGMM
from ..support.errors import PanelDataError, counted, listing
from ..support.storage import Stored
from ..support.types import Array
from . import bandwidths, cautions
from .common_step import CommonStep, stayer_step, within_step
from .cross_validation import cv_curve
from .matrices import Design, build_design, moving_with_treatment

# Past this mean, whole-number weights halve the rule's bandwidth.
_LARGE_WEIGHTS = 8


@dataclass(eq=False)
class SlopeOptions(Stored):
    """The model's options, checked. `error_cov` spans the whole calendar."""

    estimand: str
    bandwidth: float | str | None
    trim: float | None
    time_effects: str | None
    error_cov: Array | None

    def design(self, panel: Panel) -> Design:
        """Build the matrices that these options ask for."""
        return build_design(panel, self.time_effects, self.error_cov)


class StackedMoments:
    """Section 5.3's psi, for theta = (the first step's coordinates, beta^M, pi)."""

    def __init__(self, design: Design, step: CommonStep, stayers: Array) -> None:
        self.design, self.step, self.stayers = design, step, stayers
        self.k, self.p = len(step.coords), design.p
        self.mover_shares = design.shares * ~stayers
        self.unit_coefficients = self._own(step.coords)
        movers = self.mover_shares @ self.unit_coefficients / self.mover_shares.sum()
        self.solution = np.r_[step.coords, movers, design.shares @ stayers]

    def _own(self, coords: Array) -> Array:
        """Return each unit's regression of Y - W delta on its X."""
        design = self.design
        return design.qr.solve(design.y - design.w_times(self.step.to_delta @ coords))

    def moments(self, theta: Array) -> Array:
        """Return psi_i(theta), units by conditions."""
        coords, movers, share = theta[: self.k], theta[self.k : -1], theta[-1]
        solved = np.array_equal(coords, self.step.coords)
        own = self.unit_coefficients if solved else self._own(coords)
        gaps = (own - movers) * ~self.stayers[:, None]
        return np.column_stack([self.step.moments(coords), gaps, self.stayers - share])

    def jacobian(self, theta: Array) -> Array:
        """Return the derivative of the mean of psi, which is the same at any theta."""
        design, slope = self.design, -np.eye(len(theta))
        for j in range(self.p):
            slope[self.k + j, self.k + j] = -self.mover_shares.sum()
            if self.k:  # the paper's xi: how delta's error reaches beta^M
                xi = design.times_w(design.qr.row_weights(j, self.mover_shares))
                slope[self.k + j, : self.k] = -xi @ self.step.to_delta
        return slope

    def average(self, population: str) -> tuple[Array, Array]:
        """Return beta^M, beta^S or pi beta^S + (1 - pi) beta^M, with its gradient."""
        theta, k = self.solution, self.k
        gradient = np.eye(self.p, len(theta), k)
        if population == "movers":
            return theta[k:-1], gradient
        movers, stayers = theta[k:-1], self.step.to_stayers @ theta[:k]
        share = theta[-1] if population == "all" else 1.0
        gradient *= 1 - share
        gradient[:, :k] = share * self.step.to_stayers
        if population == "all":
            gradient[:, -1] = stayers - movers
        return share * stayers + (1 - share) * movers, gradient

    def common(self) -> tuple[Array, Array]:
        """Return delta, with the intercept shifts at X = 0, and its gradient."""
        design, mapping = self.design, self.step.to_delta.copy()
        by_term = np.split(mapping[: design.n_shifts], 1 + len(design.origin))
        for origin, slopes in zip(design.origin, by_term[1:], strict=True):
            by_term[0] -= origin * slopes
        mapping = mapping[self.step.kept]
        return mapping @ self.step.coords, np.pad(mapping, ((0, 0), (0, self.p + 1)))


def _check_options(design: Design, options: SlopeOptions) -> None:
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


def choose_bandwidth(
    design: Design, options: SlopeOptions
) -> tuple[float, str, pd.Series | None]:
    """Return h, how it was chosen, and the cross-validation curve if there is one."""
    if options.trim is not None:
        return bandwidths.share_bandwidth(design, options.trim), "trim", None
    if options.bandwidth is None:
        bandwidth = bandwidths.default_bandwidth(design)
        return bandwidth, "rule" if bandwidth else "default", None
    if options.bandwidth == "rule":
        return bandwidths.rule_bandwidth(design), "rule", None
    if options.bandwidth == "cv":
        curve = cv_curve(design)
        return float(curve.idxmin()), "cv", curve
    return float(options.bandwidth), "given", None


def stacked_moments(
    design: Design, stayers: Array, local_linear: bool
) -> tuple[StackedMoments, list[str]]:
    """Solve both steps, once the first is known to be identified."""
    warnings = cautions.require_near_stayers(design, stayers) if local_linear else []
    if design.square:
        eq_13 = design.p == 2 and design.time_effects != "slopes" and not local_linear
        row_scale = np.array([0.0, 1.0]) if eq_13 else np.ones(design.p)
        step = stayer_step(design, stayers, local_linear, row_scale)
        if not (eq_13 or local_linear):
            warnings += cautions.outcome_level(design, step, stayers)
    else:
        step = within_step(design)
    warnings += cautions.require_identified(design, step)
    warnings += cautions.require_informants(design, step)
    warnings += cautions.low_variation(design, step, stayers)
    return StackedMoments(design, step, stayers), warnings


def unit_rows(design: Design) -> Array:
    """Return a row of each unit in use, as a position in the panel that was given."""
    first = design.panel.unit.first
    return first if design.used is None else np.flatnonzero(design.used)[first]


def _estimand(design: Design, population: str, stayers: Array) -> str:
    panel = design.panel
    term = panel.x.terms[0]
    effect = f"The average partial effect of {term} on {panel.outcome}"
    if panel.x.terms.count(term) > 1 and term not in panel.x.recipe.categories:
        effect = f"The average coefficients of {term} for {panel.outcome}"  # a spline
    elif moving_with_treatment(panel):
        effect = f"The average coefficient of {term} for {panel.outcome}"
    if design.time_effects == "slopes":
        effect += f" in {period_label(panel.periods.compact().levels[0])}"
    if population == "all":
        return f"{effect} over all units: movers and stayers, mixed by their shares."
    if design.determinant[stayers].any():
        who = "whose determinant exceeds the bandwidth"
    elif design.p == 2:
        who = "in which it varies"
    else:
        who = "in which all terms before the bar vary independently"
    share = design.shares @ ~stayers
    return f"{effect} among movers: the {share:.1%} of units {who}."


def _remarks(
    design: Design, options: SlopeOptions, stayers: Array, how: str
) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings about who counts as a mover."""
    notes, warnings = [], []
    exact = design.determinant == 0
    near, moving = design.shares @ (stayers & ~exact), design.shares @ ~exact
    if lost := int((exact & design.panel.movers).sum()) * (design.p > 2):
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
        warnings += cautions.domination(design, stayers)
    elif options.estimand == "movers" and how != "trim":
        warnings.append(
            f"The bandwidth trims {near / moving:.1%} of the units whose regressors move, "
            "so the movers may be far from typical. Lower it"
            + (", or use estimand='all'." if design.square else ".")
        )
    if options.estimand == "all" and how == "rule" and design.shares @ exact > near:
        warnings.append(
            "Most stayers do not move at all, and the rule's band is too narrow for "
            "their effect to get more precise with N. Choose a wider bandwidth=."
        )
    counts = bandwidths.frequencies(design)
    if how == "rule" and (near or design.square) and counts.mean() > _LARGE_WEIGHTS:
        notes.append(
            f"The rule reads whole-number weights as repeated units, so its N is "
            f"{counts.sum():,.0f}. Divide survey weights by their mean to avoid that."
        )
    return notes, warnings


def average_effects(
    panel: Panel, options: SlopeOptions, population: str | None = None
) -> Estimate:
    """Estimate delta, and the average coefficients in a population.

    `population` is "movers", "stayers" or "all"; by default the options' estimand.
    """
    design, population = options.design(panel), population or options.estimand
    _check_options(design, options)
    cautions.require_movers(design, design.determinant == 0, 0)
    bandwidth, how, curve = choose_bandwidth(design, options)
    stayers = bandwidths.is_stayer(design, bandwidth)
    cautions.require_movers(design, stayers, bandwidth)
    local_linear = options.estimand == "all" or population != "movers"
    system, warnings = stacked_moments(design, stayers, local_linear)

    gmm = UnitGMM(system.moments, system.jacobian, design.panel.unit_weights)
    scores, bread = gmm.sandwich(system.solution)
    beta, beta_gradient = system.average(population)
    delta, delta_gradient = system.common()

    notes, more = _remarks(design, options, stayers, how)
    rows, share, kept = unit_rows(design), float(system.solution[-1]), system.step.kept
    moving = ~stayers if population == "movers" else design.determinant != 0
    short = f"unit has fewer than {design.p} rows"
    return Estimate(
        params=np.r_[beta, delta],
        names=design.names + [design.w_names[j] for j in kept],
        causal=design.names[1:],
        about=Description(
            estimand=_estimand(design, population, stayers),
            label=("APE", "all units" if population == "all" else population),
            facts={
                "Movers": f"{np.sum(~stayers):,}",
                "Stayers": f"{stayers.sum():,} ({share:.1%})",
                "Trimmed on": "|det(X)|" if design.square else "det(X'X)",
                "Bandwidth": f"{bandwidth:.4g} ({how})",
            },
            notes=notes,
            warnings=[*design.warnings, *warnings, *more],
        ),
        scores=scores,
        bread=np.vstack([beta_gradient, delta_gradient]) @ bread,
        score_rows=rows,
        per_unit=True,
        used=design.used,
        dropped={short: len(panel) - len(design.panel)},
        treated_rows=rows[moving],
        stats={
            "bandwidth": bandwidth,
            "stayer_share": share,
            "movers": int(np.sum(~stayers)),
            "square": design.square,
            "cv": curve,
            "columns": design.columns,
            "shifts": [design.w_names[j] for j in kept[kept < design.n_shifts]],
            "common_columns": design.common_columns[
                kept[kept >= design.n_shifts] - design.n_shifts
            ],
        },
        details={
            "determinant": design.determinant,
            "stayers": stayers,
            "coefficients": system.unit_coefficients,
        },
    )
