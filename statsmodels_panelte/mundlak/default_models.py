"""The default logit and linear models, cross-fitted from sums by fold.

Both are solved in coordinates where the columns are orthonormal on the whole
sample. So neither the units nor the order of the columns matter, even where a
training set leaves a coefficient undetermined.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..support.parallel import run_jobs
from ..support.types import Array
from .implicit_matrix import Design, Piece

# Far too small to move an ordinary fit, this gives the logit a maximum under
# separation. The separated rows get scores of about 0 or 1, and are trimmed.
_RIDGE = 1e-9
# Tolerances on the Newton decrement, for weights that add up to one.
_TOLERANCE = 1e-13
_ROUGH = 1e-4
_STEPS = 200
_HALVINGS = 40
_PILOT_ROWS = 150_000
_NULL = 1e-10
_SEPARATED = 1e-4


def _training_sums(by_fold: Array) -> Array:
    """For each fold, add up the other folds; with one fold, return it."""
    return by_fold if len(by_fold) == 1 else by_fold.sum(axis=0) - by_fold


class _Sums(NamedTuple):
    """The log-likelihood, its gradient and minus its Hessian."""

    llf: float
    gradient: Array
    hessian: Array


@dataclass
class _Logit:
    """The likelihood of ``P(w = 1) = expit(offset + X B b)``."""

    design: Design
    d: Array

    def sums(self, pieces: list[Piece], coef: Array, whole: bool = True) -> _Sums:
        """Add up over `pieces`; unless `whole`, only the gradient."""
        basis, llf = self.design.logit_basis, 0.0
        gradient, hessian = np.zeros(len(basis)), np.zeros((len(basis),) * 2)
        flipped, offset = basis @ -coef, -self.design.log_odds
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
            hessian = basis.T @ hessian @ basis
        return _Sums(llf, gradient @ basis, hessian)

    def maximize(
        self, pieces: list[Piece], coef: Array, sums: _Sums, tolerance: float
    ) -> tuple[Array, bool]:
        """Run Newton's method, keeping the Hessian for as long as it serves well."""
        ridge = _RIDGE * np.eye(len(coef))
        llf, gradient = sums.llf - _RIDGE * coef @ coef / 2, sums.gradient
        inverse = np.linalg.inv(sums.hessian + ridge)
        for _ in range(_STEPS):
            step = inverse @ (gradient - _RIDGE * coef)
            decrement = step @ (gradient - _RIDGE * coef)
            if decrement < tolerance:
                return coef + step, True
            if decrement < _ROUGH:
                trial = self.sums(pieces, coef + step, whole=False).gradient
                slope = trial - _RIDGE * (coef + step)
                if slope @ inverse @ slope < decrement / 100:
                    coef, gradient = coef + step, trial
                    continue
            for _ in range(_HALVINGS):
                sums = self.sums(pieces, coef + step)
                reached = sums.llf - _RIDGE * np.sum((coef + step) ** 2) / 2
                if reached >= llf - 1e-14:
                    break
                step /= 2
            coef, llf, gradient = coef + step, reached, sums.gradient
            inverse = np.linalg.inv(sums.hessian + ridge)
        return coef, False

    def rough(self) -> Array:
        """Return a start that is near every fold's maximum."""
        pieces, coef = self.design.pieces, np.zeros(self.design.logit_basis.shape[1])
        stride = len(self.d) // _PILOT_ROWS
        if stride > 1:
            pilot = pieces[::stride]
            sums = self.sums(pilot, coef)
            coef = self.maximize(pilot, coef, sums, _ROUGH / stride)[0]
            if np.abs(coef).max() > 10:  # the pilot alone may be separated
                coef = np.zeros_like(coef)
        return self.maximize(pieces, coef, self.sums(pieces, coef), _ROUGH)[0]

    def without_fold(self, start: Array, job: tuple[int, _Sums]) -> tuple[Array, bool]:
        """Fit the training set of one fold, given its sums at `start`."""
        fold, sums = job
        alone = self.design.folds == 1
        pieces = [p for p in self.design.pieces if alone or p.fold != fold]
        return self.maximize(pieces, start, sums, _TOLERANCE)


def cross_fit_logit(design: Design, d: Array, n_jobs: int | None) -> tuple[Array, bool]:
    """Return each row's out-of-fold propensity, and whether every fit converged.

    All folds start from one rough fit. That only saves steps: each ends at its own
    training set's maximum, which is unique.
    """
    logit = _Logit(design, d)
    start = logit.rough()
    by_fold = [
        logit.sums([piece for piece in design.pieces if piece.fold == fold], start)
        for fold in range(design.folds)
    ]
    training = [_training_sums(np.array(part)) for part in zip(*by_fold, strict=True)]
    jobs = list(enumerate(map(_Sums, *training)))
    task = partial(logit.without_fold, start)
    if n_jobs is None:
        fits = list(map(task, jobs))
    else:
        fits = run_jobs(task, jobs, n_jobs=n_jobs, label="folds")
    coef = np.array([fit[0] for fit in fits]) @ design.logit_basis.T
    index = design.times(coef, design.log_odds)
    return special.expit(index, out=index), all(fit[1] for fit in fits)


def pooled_logit(design: Design, d: Array) -> Array:
    """Return each row's propensity from one logit on all folds."""
    logit = _Logit(design, d)
    start = logit.rough()
    sums = logit.sums(design.pieces, start)
    coef = logit.maximize(design.pieces, start, sums, _TOLERANCE)[0]
    return special.expit(design.times(design.logit_basis @ coef, design.log_odds))


def _solve(basis: Array, gram: Array, moments: Array) -> Array:
    """Solve normal equations, or a stack of them, leaving null directions at zero."""
    values, vectors = np.linalg.eigh(basis.T @ gram @ basis)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=values > _NULL)
    rotated = np.einsum("...i,...ij->...j", moments @ basis, vectors) * inverse
    return np.einsum("...ij,...j->...i", vectors, rotated) @ basis.T


def cross_fit_linear(design: Design, y: Array, *arm: Array) -> Array:
    """Predict `y` in every row from the other folds' rows, or from those in `arm`."""
    grams = _training_sums(design.grams(*arm))
    moments = _training_sums(design.moments(y, *arm))
    return design.times(_solve(design.linear_basis, grams, moments))


def logit_correction(design: Design, d: Array, e: Array, slope: Array) -> Array:
    """Return what fitting the logit adds to each row's influence on an average.

    `slope` is the derivative of each row's term of the average in its own index.
    By the delta method the addition is ``G' H^-1 x (w - e)``, with G the mean of
    ``slope * x`` and H the information.

    `e` must come from a fit to these rows. A held-out row can have a residual of one
    and no information, which would make its addition enormous. Rows that the fit
    separates are left out of G for the same reason.
    """
    curvature = e * (1 - e)
    information = design.grams(curvature).sum(axis=0)
    gradient = design.moments(slope, curvature > _SEPARATED).sum(axis=0)
    return design.times(_solve(design.logit_basis, information, gradient)) * (d - e)


def linear_correction(design: Design, resid: Array, arm: Array, slope: Array) -> Array:
    """Return the same for the linear model of one arm: ``G' (X'X)^-1 x u``."""
    gram, gradient = design.grams(arm).sum(axis=0), design.moments(slope).sum(axis=0)
    return design.times(_solve(design.linear_basis, gram, gradient)) * resid * arm
