"""The default logit and linear models, cross-fitted from sums by fold.

Neither the units nor the order of the columns matter, even where a training set leaves
a coefficient undetermined: it is settled by the size of the fitted values.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...support.parallel import run_jobs
from ...support.types import Array
from .implicit_matrix import Design, Piece
from .normal_equations import NormalEquations

# Far too small to move an ordinary fit, this gives the logit a maximum under
# separation. The separated rows get scores of about 0 or 1, and are trimmed.
_RIDGE = 1e-9
# Tolerances on the Newton decrement, for weights that add up to one.
_TOLERANCE = 1e-13
_ROUGH = 1e-4
_STEPS = 200
_HALVINGS = 40
_PILOT_ROWS = 150_000
# Past this many columns a Hessian costs several gradients, so an old one serves longer.
_WIDE = 100
_SEPARATED = 1e-4


def _training_sums(by_fold: Array) -> Array:
    """For each fold, add up the other folds; with one fold, return it."""
    return by_fold if len(by_fold) == 1 else by_fold.sum(axis=0) - by_fold


class _Sums(NamedTuple):
    """The log-likelihood, its gradient and minus its Hessian."""

    llf: float
    gradient: Array
    hessian: Array


class _Logit:
    """The likelihood of ``P(w = 1) = expit(offset + X b)``, on independent columns."""

    def __init__(self, design: Design) -> None:
        self.design, self.d, self.kept = design, design.sample.d, design.independent
        self.metric = design.gram[np.ix_(self.kept, self.kept)]

    def spread_out(self, coef: Array) -> Array:
        """Give the columns that are left out a coefficient of zero."""
        whole = np.zeros(self.design.width)
        whole[self.kept] = coef
        return whole

    def sums(self, pieces: list[Piece], coef: Array, whole: bool = True) -> _Sums:
        """Add up over `pieces`; unless `whole`, only the gradient."""
        width, llf = self.design.width, 0.0
        gradient, hessian = np.zeros(width), np.zeros((width * whole,) * 2)
        flipped, offset = self.spread_out(-coef), -self.design.log_odds
        for piece in pieces:
            d, weights = self.d[piece.rows], self.design.weights[piece.rows]
            minus_index = piece.times(flipped, offset)
            if minus_index.max() > 700:  # exp would overflow
                llf -= (weights * d) @ np.maximum(minus_index - 700, 0)
                minus_index = np.minimum(minus_index, 700)
            e = 1 / (1 + np.exp(minus_index))
            gradient += piece.moments((d - e) * weights)
            if whole:
                llf += weights @ (np.log(e) + (1 - d) * minus_index)
                hessian += piece.gram(e * (1 - e) * weights)
        if whole:
            hessian = hessian.take(self.kept, axis=0).take(self.kept, axis=1)
        return _Sums(llf, gradient[self.kept], hessian)

    def maximize(
        self, pieces: list[Piece], coef: Array, sums: _Sums, tolerance: float
    ) -> tuple[Array, bool]:
        """Run Newton's method, keeping the Hessian for as long as it serves well."""
        ridge = _RIDGE * self.metric
        near, gain = (np.inf, 4) if len(coef) > _WIDE else (_ROUGH, 100)
        llf, gradient = sums.llf - coef @ ridge @ coef / 2, sums.gradient
        solve = _solver(sums.hessian + ridge)
        for _ in range(_STEPS):
            slope = gradient - ridge @ coef
            step = solve(slope)
            decrement = step @ slope
            if decrement < tolerance:
                return coef + step, True
            if decrement < near:
                trial = self.sums(pieces, coef + step, whole=False).gradient
                slope = trial - ridge @ (coef + step)
                if slope @ solve(slope) < decrement / gain:
                    coef, gradient = coef + step, trial
                    continue
            for _ in range(_HALVINGS):
                sums = self.sums(pieces, coef + step)
                reached = sums.llf - (coef + step) @ ridge @ (coef + step) / 2
                if reached >= llf - 1e-14:
                    break
                step /= 2
            coef, llf, gradient = coef + step, reached, sums.gradient
            solve = _solver(sums.hessian + ridge)
        return coef, False

    def rough(self) -> Array:
        """Return a start that is near every fold's maximum."""
        if self.design.start is not None:
            return self.design.start
        pieces, coef = self.design.pieces, np.zeros(len(self.kept))
        stride = len(self.d) // _PILOT_ROWS
        if stride > 1 and len(coef) <= _WIDE:
            pilot = pieces[::stride]
            sums = self.sums(pilot, coef)
            coef = self.maximize(pilot, coef, sums, _ROUGH / stride)[0]
            if coef @ self.metric @ coef > 100:  # the pilot alone may be separated
                coef = np.zeros_like(coef)
        start = self.maximize(pieces, coef, self.sums(pieces, coef), _ROUGH)[0]
        self.design.start = start
        return start

    def without_fold(self, start: Array, job: tuple[int, _Sums]) -> tuple[Array, bool]:
        """Fit the training set of one fold, given its sums at `start`."""
        fold, sums = job
        alone = self.design.folds == 1
        pieces = [p for p in self.design.pieces if alone or p.fold != fold]
        return self.maximize(pieces, start, sums, _TOLERANCE)

    def probabilities(self, coef: Array) -> Array:
        """Return each row's propensity, given one b, or a row of `coef` for each fold."""
        whole = np.apply_along_axis(self.spread_out, -1, coef)
        index = self.design.times(whole, self.design.log_odds)
        with np.errstate(over="ignore"):  # twice as fast as expit
            np.exp(np.negative(index, out=index), out=index)
        index += 1
        return np.reciprocal(index, out=index)


def _solver(matrix: Array) -> Callable[[Array], Array]:
    factor, pivots, _ = linalg.lapack.dgetrf(matrix.T, overwrite_a=True)
    return lambda values: linalg.lapack.dgetrs(factor, pivots, values)[0]


def cross_fit_logit(design: Design, n_jobs: int | None) -> tuple[Array, bool]:
    """Return each row's out-of-fold propensity, and whether every fit converged.

    All folds start from one rough fit. That only saves steps: each ends at its own
    training set's maximum, which is unique.
    """
    logit = _Logit(design)
    start = logit.rough()
    by_fold = [
        logit.sums([piece for piece in design.pieces if piece.fold == fold], start)
        for fold in range(design.folds)
    ]
    training = [_training_sums(np.array(part)) for part in zip(*by_fold, strict=True)]
    jobs = list(enumerate(map(_Sums, *training)))
    task = partial(logit.without_fold, start)
    if n_jobs is None and len(design.weights) < _PILOT_ROWS and len(start) <= _WIDE:
        fits = list(map(task, jobs))
    else:
        fits = run_jobs(task, jobs, n_jobs=n_jobs, label="propensity folds")
    e = logit.probabilities(np.array([fit[0] for fit in fits]))
    return e, all(fit[1] for fit in fits)


def pooled_logit(design: Design) -> Array:
    """Return each row's propensity from one logit on all folds."""
    logit = _Logit(design)
    start = logit.rough()
    sums = logit.sums(design.pieces, start)
    coef = logit.maximize(design.pieces, start, sums, _TOLERANCE)[0]
    return logit.probabilities(coef)


def cross_fit_linear(design: Design, y: Array, arm: int | None) -> Array:
    """Predict `y` in every row from the other folds' rows, or from those of an `arm`."""
    grams = _training_sums(design.fold_grams(arm))
    moments = _training_sums(design.moments(y, *design.sample.rows_of(arm)))
    return design.times(np.array(list(map(design.solve_linear, grams, moments))))


def logit_correction(design: Design, e: Array, slope: Array) -> Array:
    """Return what fitting the logit adds to each row's influence on an average.

    `slope` is the derivative of each row's term of the average in its own index.
    By the delta method the addition is ``G' H^-1 x (w - e)``, with G the mean of
    ``slope * x`` and H the information.

    `e` must come from a fit to these rows. A held-out row can have a residual of one
    and no information, which would make its addition enormous. Rows that the fit
    separates are left out of G for the same reason.
    """
    curvature = e * (1 - e)
    information = NormalEquations(design.grams(curvature).sum(axis=0), design.gram)
    gradient = design.moments(slope, curvature > _SEPARATED).sum(axis=0)
    return design.times(information.solve(gradient)) * (design.sample.d - e)


def linear_weights(
    design: Design, arm: int | None, slope: Callable[[slice], Array]
) -> Iterator[tuple[slice, Array]]:
    """Yield the weight that an arm's linear model gives each row's outcome in an average.

    `slope` gives the derivative of some rows' terms in their own predictions. The weight
    is ``G' (X'X)^-1 x``, and times the residual it is the model's share of the influence.
    """
    gradient = np.zeros(design.width)
    for piece in design.pieces:
        gradient += piece.moments(design.weights[piece.rows] * slope(piece.rows))
    coef = design.solve_linear(design.fold_grams(arm).sum(axis=0), gradient)
    for piece in design.pieces:
        weights = piece.times(coef)
        for mask in design.sample.rows_of(arm):
            weights *= mask[piece.rows]
        yield piece.rows, weights
