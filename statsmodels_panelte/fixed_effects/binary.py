"""Logit and probit by Newton's method, with the effects concentrated out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..inference.estimate import Description, Estimate, Regression
from ..inference.regression import absorbed_treatment, dropped_warning
from ..linalg.absorb import Absorber
from ..linalg.groups import Groups, take_rows
from ..linalg.least_squares import PRECISION, column_norms, least_squares
from ..panel.data import Panel
from ..support.errors import IdentificationError, listing
from ..support.types import Array
from .estimator import causal_columns
from .likelihood import LINKS, likelihood, quick_start

_STEPS = 100
_HALVINGS = 30
_TOLERANCE = 1e-7
_FLAT = 1e-12


@dataclass
class BinaryFit:
    """The maximum of a binary likelihood.

    `params` belong to the columns `kept`, `index` is the linear predictor with
    the effects, and `within` holds the columns less their projection on the
    effects, in the metric of `curvature`.
    """

    params: Array
    kept: Array
    index: Array
    within: Array
    inverse: Array
    score: Array
    curvature: Array
    absorbed: int
    llf: float
    converged: bool


def _separation(outcome: str, names: Array, sway: Array) -> IdentificationError:
    """Build the error for a likelihood that rises for ever; `sway` says along what."""
    guilty = names[sway > max(0.05 * sway.max(initial=0), 1e-3)].tolist()
    cause = listing(guilty) if guilty else "the fixed effects together"
    return IdentificationError(
        f"Perfect separation: {outcome!r} is predicted without error in some rows by "
        f"{cause}, so the likelihood has no maximum. Remove or coarsen those terms, or "
        "drop the rows that they predict."
    )


def _is_separating(sign: Array, change: Array) -> bool:
    """Tell whether a direction improves some rows by much, and harms none."""
    gain = sign * change
    return bool(gain.max() > 1e-2 and gain.min() > -1e-6 * gain.max())


def _start(
    sign: Array, x: Array, effects: Sequence[Groups], weights: Array | None, link: str
) -> tuple[Array, Array]:
    """Return starting slopes, and the index that goes with them."""
    if not effects:
        return np.zeros(x.shape[1]), np.zeros(len(sign))
    largest = max(effects, key=lambda effect: effect.size)
    levels = LINKS[link][1](largest.mean(sign > 0, weights))
    near = None
    if len(effects) == 1:
        near = quick_start(sign, x, largest, levels, weights, link)
    return near or (np.zeros(x.shape[1]), largest.expand(levels))


def fit_binary(
    y: Array,
    x: Array,
    names: Sequence[str],
    outcome: str,
    effects: Sequence[Groups],
    weights: Array | None = None,
    link: str = "logit",
) -> BinaryFit:
    """Maximise the likelihood of ``P(y = 1) = F(x'b + effects)``.

    Each Newton step is a weighted regression with the effects absorbed. Pass one
    effect of a single group for an intercept. `y` must vary in every group.

    Raises
    ------
    IdentificationError
        Under separation: the index has the right sign in every row, or the
        likelihood has stopped rising and yet the steps go on.
    """
    sign, labels = 2 * y.astype(np.int8) - 1, np.array(names, dtype=object)
    params, index = _start(sign, x, effects, weights, link)
    llf, target, curvature = likelihood(sign, index, weights, link)
    least_llf = 1e-3 * (1 if weights is None else weights.mean())
    within, kept, converged = x, np.arange(x.shape[1]), False
    for number in range(_STEPS):
        absorber = Absorber(effects, curvature) if effects else None
        rest = target
        if absorber:
            rest, within = absorber.residualize(target, within)
        noise = np.zeros(len(kept))
        if number == 0:
            precision = absorber.precision if absorber else PRECISION
            noise = precision * column_norms(x, curvature)
        step, inverse, free = least_squares(within, rest, noise, curvature)
        if len(free) < len(kept):
            if number:  # only rows that are predicted for certain vary in a column
                raise _separation(outcome, labels[kept], ~np.isin(kept, kept[free]))
            kept, params, within = free, params[free], within[:, free]
        change = target - rest
        del rest
        change += within @ step
        if converged := bool(np.abs(change).max() < _TOLERANCE):
            params, index = params + step, index + change
            break
        for _ in range(_HALVINGS):
            trial = likelihood(sign, index + change, weights, link)
            if trial[0] >= llf - _FLAT * abs(llf):
                break
            step, change = step / 2, change / 2
        flat = trial[0] - llf <= _FLAT * max(abs(llf), least_llf)
        params, index = params + step, index + change
        if (sign * index).min() > 0 or (flat and _is_separating(sign, change)):
            sway = np.abs(step) * np.abs(within).max(axis=0, initial=0)
            raise _separation(outcome, labels[kept], sway)
        llf, target, curvature = trial
    return BinaryFit(
        params=params,
        kept=kept,
        index=index,
        within=within,
        inverse=inverse,
        score=target * curvature,
        curvature=curvature,
        absorbed=absorber.rank if absorber else 0,
        llf=llf,
        converged=converged,
    )


def varying_rows(
    y: Array, effects: Sequence[Groups], among: Array | None = None
) -> tuple[Array, list[int]]:
    """Mask the rows whose outcome varies within every effect, and count the rest.

    Dropping for one effect can leave a level of another without variation, so
    this repeats until nothing changes. The counts are by effect. Only the rows in
    the mask `among` are considered.
    """
    kept = np.ones(len(y), dtype=bool) if among is None else among.copy()
    lost, settled, turn = [0] * len(effects), 0, 0
    while settled < len(effects):
        effect = effects[turn]
        successes, trials = effect.sum(kept & (y == 1)), effect.sum(kept)
        varies = (successes > 0) & (successes < trials)
        count = int(trials[~varies].sum())
        kept &= effect.expand(varies)
        lost[turn] += count
        settled, turn = 1 if count else settled + 1, (turn + 1) % len(effects)
    return kept, lost


def _with_intercept(fit: BinaryFit, x: Array) -> tuple[Array, Array, Array, Array]:
    """Report an absorbed constant: return params, scores, inverse and transform."""
    mass = fit.curvature.sum()
    transform = np.eye(len(fit.kept) + 1)
    transform[0, 1:] = -(fit.curvature @ x)[fit.kept] / mass
    inverse = np.pad(fit.inverse, (1, 0))
    inverse[0, 0] = 1 / mass
    params = transform @ np.r_[fit.curvature @ fit.index / mass, fit.params]
    return params, np.column_stack([np.ones(len(x)), fit.within]), inverse, transform


def _estimand(panel: Panel, link: str, causal: bool) -> str:
    scale = "log-odds" if link == "logit" else "probit index"
    whom = "all rows"
    if panel.effects:
        whom = f"levels of {panel.effects[0].name} in which {panel.outcome} varies"
    if not causal:
        return f"None: this predicts the {scale} of {panel.outcome}, among {whom}."
    return (
        f"The effect of {panel.x.terms[0]} on the {scale} of {panel.outcome}, "
        f"taken to be the same for all, among {whom}."
    )


def binary_estimate(panel: Panel, link: str, causal: bool = True) -> Estimate:
    """Fit the panel's outcome, leaving out levels in which it never varies.

    Without `causal` the model only predicts, and its first term is not a treatment.
    """
    x, outcome, causal = panel.x, panel.outcome, causal and bool(panel.x.names)
    used, lost = varying_rows(panel.y, panel.effects)
    if not used.any() or np.ptp(panel.y) == 0:
        where = listing(effect.name for effect in panel.effects)
        raise IdentificationError(
            f"{outcome!r} never varies{' within ' + where if where else ''}: there are no "
            "movers to learn from. Remove an effect, or use data in which it changes."
        )
    rows = np.flatnonzero(used)
    effects: list[Groups] = [effect.select(rows) for effect in panel.effects]
    intercept = None if effects else x.intercept
    absorbed = [Groups(np.zeros(len(rows), dtype=np.intp), 1)] if intercept else effects
    values = x.values if len(rows) == len(panel) else take_rows(x.values, rows)
    weights = None if panel.weights is None else panel.weights[rows]
    fit = fit_binary(
        panel.y[rows] == 1, values, x.names, outcome, absorbed, weights, link
    )
    if causal and 0 not in fit.kept:
        raise absorbed_treatment(x.names[0], effects)

    names = [x.names[j] for j in fit.kept]
    params, scores, inverse = fit.params, fit.within, fit.inverse
    transform, levels = np.eye(len(names)), fit.absorbed
    if intercept:
        params, scores, inverse, transform = _with_intercept(fit, values)
        names, levels = [intercept, *names], 0
    estimate = Estimate(
        params=params,
        names=names,
        causal=[],
        about=Description(
            estimand=_estimand(panel, link, causal),
            label=(f"{link} slope", "varying" if effects else "all units"),
            facts={"Link": link, "Log-Likelihood": f"{fit.llf:,.2f}"},
            warnings=dropped_warning(x.names, fit.kept),
        ),
        scores=scores,
        multiplier=fit.score,
        bread=transform @ inverse,
        score_rows=rows,
        used=used,
        dropped={
            f"{outcome} never varies within {effect.name}": count
            for effect, count in zip(panel.effects, lost, strict=True)
        },
        regression=Regression(
            fit.curvature,
            inverse,
            transform,
            tuple(effects),
            levels,
            "likelihood",
            kept=fit.kept,
        ),
        treated_rows=None if causal else rows,
        stats={"llf": fit.llf, "converged": fit.converged},
        details={"index": fit.index, "kept": fit.kept},
    )
    if causal:
        estimate.causal = causal_columns(panel, estimate)
    if effects:
        estimate.about.facts["Units dropped"] = (
            f"{np.count_nonzero(~panel.unit.any(rows)):,}"
        )
        estimate.about.notes.append(
            "With few rows per effect the coefficients are biased away from zero "
            f"(incidental parameters); here there are {len(rows) / levels:.1f}."
        )
    if not fit.converged:
        estimate.about.warnings.append(
            f"The {link} of {outcome!r} did not converge in {_STEPS} Newton steps. "
            "Look for terms that nearly separate it."
        )
    return estimate
