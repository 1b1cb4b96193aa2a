"""A logit on every training set, which still has a solution under separation.

The model is ``P(y = 1 | x) = expit(offset + x'b)``. It maximises the weighted
log-likelihood less ``ridge * b' X'WX b / 2``. This penalty is on the fitted index, so
the fit depends neither on the columns' units of measurement nor on their order.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...linalg.normal_equations import NormalEquations
from ...solvers.newton import NewtonProblem, newton
from ...support.parallel import run_jobs
from ...support.types import Array
from .folds import training_sums
from .matrix import FoldBlock, FoldedMatrix

# The ridge is far too small to move an ordinary fit, but it gives the likelihood a
# maximum under separation. The separated rows then get probabilities of about 0 or 1.
_RIDGE = 1e-9
# Tolerances on the Newton decrement, for a final fit and for starting values.
_TOLERANCE = 1e-13
_ROUGH_TOLERANCE = 1e-4
# In a larger sample, the starting values are first fitted to about this many rows.
_PILOT_ROWS = 150_000
# With more columns than this, a Hessian costs as much as several gradients.
_MANY_COLUMNS = 100
# A row counts as separated if p (1 - p) is below this.
_SEPARATED = 1e-4


class _LogitSums(NamedTuple):
    """The log-likelihood, its gradient and minus its Hessian, without the penalty."""

    llf: float
    gradient: Array
    information: Array


@dataclass(eq=False)
class _Information:
    """Minus the penalised Hessian. It is factorised when it is first needed."""

    matrix: Array

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return linalg.lapack.dgetrf(self.matrix.T, overwrite_a=True)[:2]

    def solve(self, gradient: Array) -> Array:
        """Return the Newton step for this gradient."""
        return linalg.lapack.dgetrs(*self._factors, gradient)[0]


@dataclass(eq=False)
class _LogitPoint:
    """Coefficients with the penalised likelihood's gradient there.

    `objective` and `information` come from the last point that was evaluated in full.
    """

    coef: Array
    gradient: Array
    objective: float
    information: _Information


class _LogitProblem(NewtonProblem[_LogitPoint, Array]):
    """The penalised likelihood of some blocks of rows.

    The Hessian is the costly part, so near the maximum a move first computes only the
    gradient. The old Hessian is kept if the Newton decrement has fallen enough.
    """

    max_steps = 200

    def __init__(
        self, logit: "CrossFitLogit", blocks: list[FoldBlock], tolerance: float
    ) -> None:
        self.logit, self.blocks, self.tolerance = logit, blocks, tolerance
        self.penalty = _RIDGE * logit.gram
        wide = len(logit.kept) > _MANY_COLUMNS
        self.near, self.required_fall = (np.inf, 4) if wide else (_ROUGH_TOLERANCE, 100)

    def point(self, coef: Array, sums: _LogitSums | None = None) -> _LogitPoint:
        """Evaluate the problem in full. `sums` saves the pass over the rows."""
        sums = sums or self.logit.sums(self.blocks, coef)
        shrinkage = self.penalty @ coef
        return _LogitPoint(
            coef,
            sums.gradient - shrinkage,
            sums.llf - coef @ shrinkage / 2,
            _Information(sums.information + self.penalty),
        )

    def step(self, point: _LogitPoint) -> Array:
        return point.information.solve(point.gradient)

    def solution(self, point: _LogitPoint, step: Array) -> _LogitPoint | None:
        if step @ point.gradient < self.tolerance:
            return replace(point, coef=point.coef + step)
        return None

    def move(self, point: _LogitPoint, step: Array, length: float) -> _LogitPoint:
        coef, decrement = point.coef + length * step, step @ point.gradient
        if length == 1 and decrement < self.near:
            sums = self.logit.sums(self.blocks, coef, gradient_only=True)
            gradient = sums.gradient - self.penalty @ coef
            remaining = gradient @ point.information.solve(gradient)
            if remaining < decrement / self.required_fall:
                return _LogitPoint(coef, gradient, point.objective, point.information)
        return self.point(coef)

    def accepts(self, point: _LogitPoint, step: Array, trial: _LogitPoint) -> bool:
        return trial.objective >= point.objective - 1e-14


class CrossFitLogit:
    """The logit of a 0/1 variable on a `FoldedMatrix`.

    Parameters
    ----------
    matrix : FoldedMatrix
        The regressors X and the weights W.
    y, offset : ndarray
        The response in each row, and the offset of each group.
    gram : ndarray
        X'WX on all rows.
    like : CrossFitLogit, optional
        The same model on another split, whose columns and starting values are reused.

    Attributes
    ----------
    kept : ndarray
        The positions of the independent columns, which alone have coefficients.
    start : ndarray
        A rough fit to all folds, from which every fit starts. That only saves steps,
        and leaks nothing: each fit ends at its own training set's unique maximum.
    """

    kept: Array
    start: Array

    def __init__(
        self,
        matrix: FoldedMatrix,
        y: Array,
        offset: Array,
        gram: Array,
        like: "CrossFitLogit | None" = None,
    ) -> None:
        self.matrix, self.y, self.offset = matrix, y, offset
        self.kept = like.kept if like else np.sort(NormalEquations(gram, gram).kept)
        self.gram = gram[np.ix_(self.kept, self.kept)]
        self.start = like.start if like else self._starting_values()

    def predict(self, n_jobs: int | None) -> tuple[Array, bool]:
        """Return the rows' out-of-fold probabilities, and whether every fit converged."""
        blocks = self.matrix.blocks
        by_fold = [
            self.sums([block for block in blocks if block.fold == fold], self.start)
            for fold in range(self.matrix.folds.count)
        ]
        training = [
            training_sums(np.array(part)) for part in zip(*by_fold, strict=True)
        ]
        jobs = list(enumerate(map(_LogitSums, *training)))
        small = len(self.y) < _PILOT_ROWS and len(self.kept) <= _MANY_COLUMNS
        run = partial(run_jobs, n_jobs=n_jobs, label="propensity folds")
        fits = list((map if n_jobs is None and small else run)(self._fit_fold, jobs))
        coefs, converged = zip(*fits, strict=True)
        return self._probabilities(np.array(coefs)), all(converged)

    def predict_in_sample(self) -> Array:
        """Return the rows' probabilities from one fit to all folds."""
        coef, _ = self._maximize(self.matrix.blocks, self.start, _TOLERANCE)
        return self._probabilities(coef)

    def sums(
        self, blocks: list[FoldBlock], coef: Array, gradient_only: bool = False
    ) -> _LogitSums:
        """Add up the log-likelihood and its derivatives over some blocks of rows."""
        width, llf = self.matrix.width, 0.0
        gradient = np.zeros(width)
        information = np.zeros((0, 0) if gradient_only else (width, width))
        minus_coef = self._on_all_columns(-coef)
        for block in blocks:
            y, weights = self.y[block.rows], self.matrix.weights[block.rows]
            minus_index = block.times(minus_coef, -self.offset[block.groups])
            if minus_index.max() > 700:  # exp would overflow
                llf -= (weights * y) @ np.maximum(minus_index - 700, 0)
                minus_index = np.minimum(minus_index, 700)
            p = 1 / (1 + np.exp(minus_index))
            gradient += block.moments((y - p) * weights)
            if not gradient_only:
                llf += weights @ (np.log(p) + (1 - y) * minus_index)
                information += block.gram(p * (1 - p) * weights)
        if not gradient_only:
            information = information.take(self.kept, axis=0).take(self.kept, axis=1)
        return _LogitSums(llf, gradient[self.kept], information)

    def _maximize(
        self,
        blocks: list[FoldBlock],
        start: Array,
        tolerance: float,
        sums: _LogitSums | None = None,
    ) -> tuple[Array, bool]:
        problem = _LogitProblem(self, blocks, tolerance)
        maximum, converged = newton(problem, problem.point(start, sums))
        return maximum.coef, converged

    def _starting_values(self) -> Array:
        blocks, coef = self.matrix.blocks, np.zeros(len(self.kept))
        stride = len(self.y) // _PILOT_ROWS
        if stride > 1 and len(coef) <= _MANY_COLUMNS:
            coef = self._maximize(blocks[::stride], coef, _ROUGH_TOLERANCE / stride)[0]
            if coef @ self.gram @ coef > 100:  # those rows alone may be separated
                coef = np.zeros_like(coef)
        return self._maximize(blocks, coef, _ROUGH_TOLERANCE)[0]

    def _fit_fold(self, job: tuple[int, _LogitSums]) -> tuple[Array, bool]:
        """Fit the training set of one fold, given that set's sums at `start`."""
        fold, sums = job
        single = self.matrix.folds.count == 1
        blocks = [block for block in self.matrix.blocks if single or block.fold != fold]
        return self._maximize(blocks, self.start, _TOLERANCE, sums)

    def _on_all_columns(self, coef: Array) -> Array:
        """Give the dependent columns a coefficient of zero."""
        whole = np.zeros((*coef.shape[:-1], self.matrix.width))
        whole[..., self.kept] = coef
        return whole

    def _probabilities(self, coef: Array) -> Array:
        """Return each row's probability. `coef` is one b, or one for each fold."""
        index = self.matrix.times(self._on_all_columns(coef), self.offset)
        with np.errstate(over="ignore"):  # twice as fast as expit
            np.exp(np.negative(index, out=index), out=index)
        index += 1
        return np.reciprocal(index, out=index)


def logit_correction(
    matrix: FoldedMatrix, gram: Array, y: Array, p: Array, derivative: Array
) -> Array:
    """Return what estimating a logit adds to each row's influence on an average.

    By the delta method it is ``G' H^-1 x_i (y_i - p_i)``, where H is the information
    matrix and G is the weighted mean of ``derivative * x``.

    Parameters
    ----------
    matrix : FoldedMatrix
        The logit's regressors X and weights W.
    gram : ndarray
        X'WX.
    y, p : ndarray
        The response, and its probabilities from a fit to these same rows. A held-out
        row can have a residual of one and no information, which would make its addition
        enormous. Rows that the fit separates are left out of G for the same reason.
    derivative : ndarray
        The derivative of each row's term of the average with respect to its own index.
    """
    curvature = p * (1 - p)
    information = NormalEquations(matrix.grams(curvature).sum(axis=0), gram)
    gradient = matrix.moments(derivative, curvature > _SEPARATED).sum(axis=0)
    return matrix.times(information.solve(gradient)) * (y - p)
