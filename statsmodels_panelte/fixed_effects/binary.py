"""Logit and probit by Newton's method, with the effects concentrated out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..base.estimate import Estimate, Regression
from ..base.wls import absorbed_treatment, dropped_warning
from ..linalg.absorb import Absorber
from ..linalg.groups import Groups, take_rows
from ..linalg.least_squares import PRECISION, column_norms, least_squares
from ..panel.data import Panel
from ..support.errors import IdentificationError, listing
from ..support.parallel import in_threads
from ..support.types import Array
from .linear import causal_columns

#: For each link, the distribution function and its inverse.
LINKS = {
    "logit": (special.expit, special.logit),
    "probit": (special.ndtr, special.ndtri),
}

_STEPS = 100
_HALVINGS = 30
_TOLERANCE = 1e-7
_FLAT = 1e-12
_BLOCK = 65_536
# Curvature is floored so that a row far in a tail cannot divide by zero.
_LEAST_CURVATURE = 1e-30


def _derivatives(margin: Array, link: str) -> tuple[Array, Array, Array]:
    """Return log F, and its first and minus its second derivative, at `margin`."""
    if link == "logit":
        odds = np.exp(-np.abs(margin))
        likelier = 1 / (1 + odds)
        rarer = odds * likelier
        slope = np.where(margin < 0, likelier, rarer)
        return np.minimum(margin, 0) + np.log(likelier), slope, likelier * rarer
    log_cdf = special.log_ndtr(margin)
    mills = np.exp(-0.5 * margin**2 - log_cdf) / np.sqrt(2 * np.pi)
    return log_cdf, mills, mills * (mills + margin)


def _likelihood(
    sign: Array, index: Array, weights: Array | None, link: str
) -> tuple[float, Array, Array]:
    """Return the log-likelihood, each row's Newton step and each row's curvature."""
    step, curvature = np.empty((2, len(index)))

    def fill(start: int) -> float:
        rows = slice(start, start + _BLOCK)
        log_cdf, slope, bend = _derivatives(sign[rows] * index[rows], link)
        bend = np.maximum(bend, _LEAST_CURVATURE)
        step[rows] = sign[rows] * slope / bend
        curvature[rows] = bend if weights is None else bend * weights[rows]
        return float((log_cdf if weights is None else log_cdf * weights[rows]).sum())

    return (
        sum(in_threads(fill, range(0, len(index), _BLOCK), len(index))),
        step,
        curvature,
    )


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
    guilty = [
        name
        for name, s in zip(names, sway, strict=True)
        if s > max(0.05 * sway.max(), 1e-3)
    ]
    cause = listing(guilty) if guilty else "the fixed effects together"
    return IdentificationError(
        f"Perfect separation: {outcome!r} is predicted without error in some rows by "
        f"{cause}, so the likelihood has no maximum. Remove or coarsen those terms, or "
        "drop the rows that they predict."
    )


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
        Under separation: the likelihood has stopped rising, yet the steps go on.
    """
    sign, (_, quantile) = 2 * y - 1, LINKS[link]
    kept, params, index = np.arange(x.shape[1]), np.zeros(x.shape[1]), np.zeros(len(y))
    if effects:
        largest = max(effects, key=lambda effect: effect.size)
        index = largest.expand(quantile(largest.mean(y, weights)))
    llf, target, curvature = _likelihood(sign, index, weights, link)
    within, converged, flat_steps = x, False, 0
    for number in range(_STEPS):
        absorber = Absorber(effects, curvature) if effects else None
        rest, within = absorber.residualize(target, within) if absorber else (target, x)
        root = np.sqrt(curvature)
        noise = np.zeros(within.shape[1])
        if number == 0:
            noise = (absorber.precision if absorber else PRECISION) * column_norms(
                x, curvature
            )
        step, inverse, independent = least_squares(
            (within.T * root).T, rest * root, noise
        )
        if len(independent) < len(kept):
            if number:
                raise _separation(
                    outcome,
                    np.take(names, kept),
                    ~np.isin(np.arange(len(kept)), independent),
                )
            kept, params, within = (
                independent,
                params[independent],
                within[:, independent],
            )
        change = target - rest + within @ step
        if np.abs(change).max() < _TOLERANCE:
            params, index, converged = params + step, index + change, True
            break
        for _ in range(_HALVINGS):
            trial = _likelihood(sign, index + change, weights, link)
            if trial[0] >= llf - _FLAT * abs(llf):
                break
            step, change = step / 2, change / 2
        flat = trial[0] - llf <= _FLAT * max(
            abs(llf), 1e-3 * (weights is None or weights.mean())
        )
        flat_steps = flat_steps + 1 if flat and np.abs(change).max() > 1e-2 else 0
        if flat_steps and _is_separating(sign, change):
            sway = np.abs(step) * np.abs(within).max(axis=0, initial=0)
            raise _separation(outcome, np.take(names, kept), sway)
        params, index = params + step, index + change
        llf, target, curvature = trial
    absorbed = absorber.rank if absorber else 0
    return BinaryFit(
        params,
        kept,
        index,
        within,
        inverse,
        target * curvature,
        curvature,
        absorbed,
        llf,
        converged,
    )


def _is_separating(sign: Array, change: Array) -> bool:
    """Tell whether a direction improves some rows and harms none."""
    gain = sign * change
    return bool(gain.min() > -1e-6 * gain.max())


def varying_rows(y: Array, effects: Sequence[Groups]) -> tuple[Array, list[int]]:
    """Mask the rows whose outcome varies within every effect, and count the rest.

    Dropping for one effect can leave a level of another without variation, so
    this repeats until nothing changes. The counts are by effect.
    """
    kept, lost = np.ones(len(y), dtype=bool), [0] * len(effects)
    settled = turn = 0
    while settled < len(effects):
        effect = effects[turn]
        both = effect.any(kept & (y == 1)) & effect.any(kept & (y == 0))
        constant = kept & ~effect.expand(both)
        count = int(np.count_nonzero(constant))
        kept &= ~constant
        lost[turn] += count
        settled, turn = 1 if count else settled + 1, (turn + 1) % len(effects)
    return kept, lost


def binary_estimate(panel: Panel, link: str) -> Estimate:
    """Fit the panel's outcome, leaving out levels in which it never varies."""
    x, outcome = panel.x, panel.outcome
    used, lost = varying_rows(panel.y, panel.effects)
    if not used.any() or np.ptp(panel.y) == 0:
        where = (
            f" within {listing(e.name for e in panel.effects)}" if panel.effects else ""
        )
        raise IdentificationError(
            f"{outcome!r} never varies{where}: there are no movers to learn from. "
            "Remove an effect, or use data in which it changes."
        )
    rows = np.flatnonzero(used)
    effects: list[Groups] = [effect.select(rows) for effect in panel.effects]
    centred = x.intercept is not None and not effects
    everyone = [Groups(np.zeros(len(rows), dtype=np.intp), 1)]
    values = take_rows(x.values, rows)
    weights = None if panel.weights is None else panel.weights[rows]
    fit = fit_binary(
        panel.y[rows],
        values,
        x.names,
        outcome,
        everyone if centred else effects,
        weights,
        link,
    )
    if x.names and 0 not in fit.kept:
        raise absorbed_treatment(x.names[0], effects)
    params, names = fit.params, [x.names[j] for j in fit.kept]
    scores, inverse, transform = fit.within, fit.inverse, np.eye(len(names) + centred)
    if x.intercept is not None and centred:
        transform[0, 1:] = (
            -np.average(values[:, fit.kept], axis=0, weights=fit.curvature)
            if names
            else 0
        )
        params = transform @ np.r_[np.average(fit.index, weights=fit.curvature), params]
        scores, inverse = (
            np.column_stack([np.ones(len(rows)), scores]),
            np.pad(inverse, (1, 0)),
        )
        inverse[0, 0], names = 1 / fit.curvature.sum(), [x.intercept, *names]
    scale = "log-odds" if link == "logit" else "probit index"
    whom = (
        f"levels of {panel.effects[0].name} in which {outcome} varies"
        if effects
        else "all rows"
    )
    estimate = Estimate(
        params=params,
        names=names,
        causal=[],
        estimand=(
            f"The effect of {(x.terms or ['no term'])[0]} on the {scale} of {outcome}, "
            f"taken to be the same for all, among {whom}."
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
            0 if centred else fit.absorbed,
            "likelihood",
        ),
        facts={"Link": link, "Log-Likelihood": f"{fit.llf:,.2f}"},
        warnings=dropped_warning(x.names, fit.kept),
        stats={"llf": fit.llf, "converged": fit.converged},
        details={"index": fit.index, "kept": fit.kept},
    )
    estimate.causal = causal_columns(panel, estimate)
    if effects:
        estimate.facts["Units dropped"] = f"{np.count_nonzero(~panel.unit.any(rows)):,}"
        estimate.notes.append(
            "With few rows per effect the coefficients are biased away from zero "
            f"(incidental parameters); here there are {len(rows) / fit.absorbed:.1f}."
        )
    if not fit.converged:
        estimate.warnings.append(
            f"The {link} of {outcome!r} did not converge in {_STEPS} Newton steps. "
            "Look for terms that nearly separate it."
        )
    return estimate
