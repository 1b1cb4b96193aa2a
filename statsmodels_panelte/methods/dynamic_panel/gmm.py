"""The two steps of linear GMM and their influence functions, on statsmodels' GMM."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from statsmodels.sandbox.regression.gmm import GMM

from ...linalg.groups import Groups
from ...support.types import Array
from .transforms import indicators

#: Below this share of the largest, an eigenvalue of the moments' covariance is zero.
_FLOOR = 1e-10


@dataclass
class Step:
    """The estimate under one weight matrix A.

    Attributes
    ----------
    params : ndarray
        The coefficients.
    weights : ndarray
        A.
    bread : ndarray
        (X'Z A Z'X)^-1 X'Z A, which maps the summed moments to the coefficients.
    """

    params: Array
    weights: Array
    bread: Array


def floored(covariance: Array) -> Array:
    """Raise the zero eigenvalues of a covariance to a tiny positive number.

    A moment that every unit fits exactly, such as the dummy of a period with one unit,
    then binds. A generalised inverse would discard it, and lose a coefficient with it.
    """
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, _FLOOR * values[-1])) @ vectors.T


class DynamicGMM(GMM):
    """statsmodels' GMM for linear equations whose instruments are sparse.

    `two_steps` runs the stock ``fititer``. An observation is a unit, whose moments are
    Z_i'(y_i - X_i b). The minimum is found in closed form, and the weight matrix is
    not centred, as in Arellano and Bond (1991, eq. 3 and 4).

    Parameters
    ----------
    y, x, z
        The outcome, the regressors and the instruments of the stacked equations.
    units : Groups
        The unit of each equation.
    unit_weights : ndarray
        Each unit's sampling weight.
    root : ndarray
        R, with RR' a generalised inverse of the sum of Z'HZ. The instruments in use are
        ZR, so they are independent, have no scale, and the first weight matrix is I.

    Attributes
    ----------
    zx, zy : ndarray
        The weighted cross-products of those instruments with X and with y.
    """

    def __init__(
        self,
        y: Array,
        x: sparse.csr_array,
        z: sparse.csr_array,
        units: Groups,
        unit_weights: Array,
        root: Array,
    ) -> None:
        sizes = {"k_moms": root.shape[1], "k_params": x.shape[1]}
        super().__init__(unit_weights, None, None, hasconst=False, **sizes)
        self.y, self.x, self.z, self.root = y, x, z, root
        self.units, self.unit_weights = units, unit_weights
        weights = units.expand(unit_weights)
        self.zx = root.T @ (z.T @ (x * weights[:, None])).toarray()
        self.zy = root.T @ (z.T @ (y * weights))
        self.steps: list[Step] = []

    def unit_sums(self, values: Array) -> Array:
        """Sum the instruments times `values` over each unit's equations."""
        summing = sparse.csr_array(
            indicators(self.units.codes, self.units.size, values).T
        )
        return (summing @ self.z).toarray() @ self.root

    def residuals(self, params: Array) -> Array:
        """Return the residual of each equation."""
        return self.y - self.x @ params

    # The steps of statsmodels' loop

    def momcond(self, params: Array) -> Array:
        """Return the moments, units by instruments."""
        return self.unit_sums(self.residuals(params))

    def gradient_momcond(self, params: Array, *_: object, **__: object) -> Array:
        """Return the derivative of the mean moment."""
        return -self.zx / self.unit_weights.sum()

    def start_weights(self, inv: bool = True) -> Array:
        """Return the first step's weight matrix, which is its own inverse."""
        return np.eye(len(self.zx))

    def calc_weightmatrix(self, moms: Array, *_: object, **__: object) -> Array:
        """Return the sum of the units' outer products of moments."""
        scaled = moms * np.sqrt(self.unit_weights)[:, None]
        return floored(scaled.T @ scaled)

    def fitgmm(self, start: Array, weights: Array, **_: object) -> Array:
        """Minimise the objective by least squares on the weighted moments."""
        values, vectors = np.linalg.eigh(weights)
        half = (vectors * np.sqrt(values.clip(0))).T
        bread = np.linalg.pinv(half @ self.zx) @ half
        params = start + bread @ (self.zy - self.zx @ start)
        self.steps.append(Step(params, weights, bread))
        return params

    # Estimates

    def two_steps(self) -> tuple[Step, Step]:
        """Return the one-step and the two-step estimate."""
        self.steps = []
        self.fititer(np.zeros(self.x.shape[1]), maxiter=2)
        return self.steps[0], self.steps[1]

    def influence(self, moments: Array, first: Step, second: Step | None) -> Array:
        """Return each unit's influence on the first step, or if given on the second.

        With m_i the unit's `moments` at the first step, and B1 and B2 the two breads ::

            one step:   B1 m_i
            two steps:  B2 m_i + D B1 m_i

        D is the derivative of the second estimate in the first, through the weight
        matrix. The outer products sum to V2 + D V2 + V2 D' + D V1 D', which is the
        corrected variance of Windmeijer (2005).
        """
        bread = first.bread
        if second is not None:
            bread = second.bread + self._derivative(moments, second) @ first.bread
        return (moments @ bread.T) * self.unit_weights[:, None]

    def _derivative(self, moments: Array, second: Step) -> Array:
        """Return Windmeijer's D.

        With g the summed moments at the second step, its column j is ::

            D[:, j] = B2 sum_i (Z_i'x_ij m_i' + m_i x_ij'Z_i) A2 g

        The product with A2 g is taken first, so no matrix is formed for each j.
        """
        direction = second.weights @ (self.zy - self.zx @ second.params)
        along = self.units.expand(self.unit_weights * (moments @ direction))
        left = self.root.T @ (self.z.T @ (self.x * along[:, None])).toarray()
        combined = self.z @ (self.root @ direction)
        summing = indicators(self.units.codes, self.units.size, combined).T
        right = moments.T @ ((summing @ self.x).toarray() * self.unit_weights[:, None])
        return second.bread @ (left + right)
