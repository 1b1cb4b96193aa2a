"""The outcome regression and the propensity score, for many comparisons at once.

Both are fitted from sums over observations, which add over partitions. Arrays have the
comparisons first and the observations last.
"""

from dataclasses import dataclass

import numpy as np

from ....solvers.newton import out_of_steps
from ....support.types import Array

#: A direction with less than this share of the variance is collinear with the others.
_COLLINEAR = 1e-11
#: R's did refuses a comparison in which a probability of treatment reaches this.
_CERTAIN = 0.999
#: Newton's method stops when it would gain less log-likelihood per unit of treated weight.
_TOLERANCE = 1e-15
_MAX_INDEX = 20.0
_MAX_STEPS = 60
#: The odds are computed from an index of at most this, so that they cannot overflow.
_CAPPED = 40.0


def total(weights: Array, values: Array) -> Array:
    """Sum `values` times `weights` within each comparison."""
    return np.einsum("cn,cn->c", weights, values)


def reciprocal(mass: Array) -> Array:
    """Return one over each total weight, and zero if there is none."""
    return 1 / np.where(mass > 0, mass, np.inf)


def moments(design: Array, values: Array) -> Array:
    """Return Z'v for each comparison."""
    return (design @ values[:, :, None])[:, :, 0]


def linear_index(design: Array, coefficients: Array) -> Array:
    """Return Zb for each comparison."""
    return (coefficients[:, None, :] @ design)[:, 0]


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each comparison's matrix and vector."""
    return np.einsum("cij,cj->ci", matrices, vectors)


def _gram(design: Array, weights: Array) -> Array:
    if len(design) > 1:
        return (design * weights[:, None]) @ design.swapaxes(1, 2)
    # For one long design, products with vectors are faster than one of thin matrices.
    columns, gram = design[0], np.zeros((design.shape[1],) * 2)
    for j, column in enumerate(columns):
        gram[j, j:] = gram[j:, j] = columns[j:] @ (column * weights[0])
    return gram[None]


def _inverse(gram: Array) -> tuple[Array, Array]:
    """Return a generalised inverse that does not depend on the scales, and the rank."""
    if not gram.any():
        return gram, np.zeros(len(gram), dtype=np.intp)
    diagonal = np.einsum("cii->ci", gram)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * scale[:, :, None] * scale[:, None, :])
    kept, vectors = values > _COLLINEAR, vectors * scale[:, :, None]
    inverse = vectors / np.where(kept, values, np.inf)[:, None] @ vectors.swapaxes(1, 2)
    return inverse, kept.sum(axis=1)


def centred_design(x: Array, centre: Array) -> Array:
    """Return a constant, and the covariates less each comparison's `centre`."""
    design = np.empty((len(x), x.shape[1] + 1, x.shape[2]))
    design[:, 0] = 1
    np.subtract(x, centre[:, :, None], out=design[:, 1:])
    return design


@dataclass
class ArmMoments:
    """The weighted moments of some of each comparison's observations. They add with ``+``.

    Attributes
    ----------
    mass : ndarray
        The total weight.
    means : ndarray
        The means of the covariates and, last, of the outcome; zeros if there is no weight.
    products : ndarray or None
        Their cross-products about those means, if they are needed. Those of a covariate
        that is constant are exactly zero.
    """

    mass: Array
    means: Array
    products: Array | None = None

    @classmethod
    def of(cls, x: Array, y: Array, weights: Array, products: bool) -> "ArmMoments":
        """Sum the observations of a stack."""
        mass = weights.sum(axis=1)
        scale = reciprocal(mass)[:, None]
        if not products:
            sums = np.column_stack([moments(x, weights), total(weights, y)])
            return cls(mass, sums * scale)
        # Measuring from one observation that has a weight keeps the digits.
        each, one = np.arange(len(y)), weights.argmax(axis=1)
        origin = np.column_stack([x[each, :, one], y[each, one]])
        columns = np.empty((*origin.shape, y.shape[1]))
        np.subtract(x, origin[:, :-1, None], out=columns[:, :-1])
        np.subtract(y, origin[:, -1:], out=columns[:, -1])
        means = moments(columns, weights) * scale
        columns -= means[:, :, None]
        return cls(mass, (origin + means) * (scale > 0), _gram(columns, weights))

    def __add__(self, other: "ArmMoments") -> "ArmMoments":
        mass, apart = self.mass + other.mass, other.means - self.means
        share = other.mass / np.where(mass > 0, mass, 1)
        products = None
        if self.products is not None and other.products is not None:
            between = np.einsum("c,ci,cj->cij", self.mass * share, apart, apart)
            products = self.products + other.products + between
        return ArmMoments(mass, self.means + share[:, None] * apart, products)

    @property
    def x(self) -> Array:
        """The means of the covariates."""
        return self.means[:, :-1]

    def covariances(self, slopes: Array) -> Array:
        """Return the covariates' covariances with y - x'b, for the slopes b."""
        assert self.products is not None
        sums = self.products[:, :-1, -1] - times(self.products[:, :-1, :-1], slopes)
        return sums * reciprocal(self.mass)[:, None]


@dataclass
class OutcomeRegression:
    """Weighted least squares of the outcome on a constant and the covariates.

    Attributes
    ----------
    arm : ArmMoments
        The observations that are fitted.
    fitted : ndarray
        Whether each comparison has the regression. The others have slopes of zero.
    slopes, inverse, rank : ndarray
        The slopes, the inverse of the covariates' cross-products, and its rank.
    """

    arm: ArmMoments
    fitted: Array
    slopes: Array
    inverse: Array
    rank: Array

    @classmethod
    def of(cls, arm: ArmMoments, fitted: Array) -> "OutcomeRegression":
        """Solve the normal equations of the comparisons in the mask `fitted`."""
        products = arm.products
        if products is None:
            products = np.zeros((*arm.means.shape, arm.means.shape[1]))
        inverse, rank = _inverse(products[:, :-1, :-1] * fitted[:, None, None])
        return cls(arm, fitted, times(inverse, products[:, :-1, -1]), inverse, rank)

    def mean_residual(self, arm: ArmMoments) -> Array:
        """Return the mean of the residuals of some observations."""
        apart = arm.means - self.arm.means
        return apart[:, -1] - total(apart[:, :-1], self.slopes)

    def residuals(self, deviations: Array, y: Array) -> Array:
        """Return each observation's residual, given its covariates less ``arm.x``."""
        resid = y - self.arm.means[:, -1:]
        if self.slopes.any():
            resid -= linear_index(deviations, self.slopes)
        return resid

    def leverage(self, deviations: Array, weights: Array) -> Array:
        """Return each observation's weight in its own prediction."""
        constant = (self.fitted * reciprocal(self.arm.mass))[:, None]
        slopes = (self.inverse @ deviations * deviations).sum(axis=1)
        return weights * (constant + slopes)

    def cannot_predict(self, x: Array) -> Array:
        """Tell where the prediction at the covariates `x` needs a slope that is unknown."""
        unknown = self.fitted & (self.rank < x.shape[1])
        if not unknown.any() or self.arm.products is None:
            return unknown
        gram, apart = self.arm.products[:, :-1, :-1], x - self.arm.x
        missed = apart - times(gram, times(self.inverse, apart))
        variances = np.einsum("cii->ci", gram) * reciprocal(self.arm.mass)[:, None]
        noise = 1e-6 * np.sqrt(variances + apart**2) + 1e-12 * np.abs(x)
        return unknown & (np.abs(missed) > noise).any(axis=1)


def odds_of(index: Array) -> Array:
    """Return p / (1 - p), given the logit's index Zb, which is overwritten."""
    return np.exp(np.minimum(index, _CAPPED, out=index), out=index)


@dataclass
class LogitSums:
    """The logits of belonging to the cohort, at some coefficients. They add with ``+``.

    Attributes
    ----------
    log_likelihood, gradient, information : ndarray
        The sums of w (D Zb - log(1 + exp(Zb))), of w (D - p) z, and of w p (1 - p) zz'.
    largest : ndarray
        The largest index Zb.
    """

    log_likelihood: Array
    gradient: Array
    information: Array
    largest: Array

    @classmethod
    def of(
        cls, design: Array, weights: Array, on_treated: Array, coefficients: Array
    ) -> "LogitSums":
        """Sum the observations of a stack. `on_treated` is w D."""
        index = linear_index(design, coefficients)
        largest, log_likelihood = index.max(axis=1), total(on_treated, index)
        if largest.max() > _CAPPED:
            log_likelihood -= total(weights, (index - _CAPPED).clip(0))
            index = np.minimum(index, _CAPPED, out=index)
        # The arrays are overwritten, which is faster than making new ones.
        expected = np.exp(index, out=index)
        spread = expected + 1
        expected /= spread
        expected *= weights  # w p
        information = _gram(design, expected / spread)
        log_likelihood -= total(weights, np.log(spread, out=spread))
        gradient = moments(design, np.subtract(on_treated, expected, out=expected))
        return cls(log_likelihood, gradient, information, largest)

    @classmethod
    def of_constant(cls, treated: ArmMoments, controls: ArmMoments) -> "LogitSums":
        """Return the sums at the fit of a constant alone, which need no observations.

        There p is the cohort's share of the weight, for all. Both arms need ``products``.
        """
        both, ones = treated + controls, np.ones(len(treated.mass))
        assert both.products is not None
        p, q = treated.mass / both.mass, controls.mass / both.mass
        z = np.column_stack([ones, both.x - controls.x])
        gram = np.einsum("c,ci,cj->cij", both.mass, z, z)
        gram[:, 1:, 1:] += both.products[:, :-1, :-1]
        apart = np.column_stack([0 * ones, treated.x - controls.x])
        return cls(
            treated.mass * np.log(p) + controls.mass * np.log(q),
            (q * treated.mass)[:, None] * apart,
            (p * q)[:, None, None] * gram,
            np.log(p / q),
        )

    def __add__(self, other: "LogitSums") -> "LogitSums":
        return LogitSums(
            self.log_likelihood + other.log_likelihood,
            self.gradient + other.gradient,
            self.information + other.information,
            np.maximum(self.largest, other.largest),
        )


@dataclass
class CohortLogits:
    """Newton's method for the logits of many comparisons, each at its own pace.

    `advanced` takes the `LogitSums` at the `coefficients`, so one pass over the data moves
    every logit. A step that lowers the likelihood is halved.

    Attributes
    ----------
    centre, mass : ndarray
        What is subtracted from the covariates, and the weight of the cohort.
    point, step : ndarray
        The last coefficients that were accepted, and the step from them.
    log_likelihood, largest, inverse : ndarray
        As in `LogitSums` at that point, and the inverse of its information matrix.
    steps : ndarray
        The number of points that were accepted.
    converged, running : ndarray
        Whether a further step would gain nothing, and whether the search goes on.
    """

    centre: Array
    mass: Array
    point: Array
    step: Array
    log_likelihood: Array
    largest: Array
    inverse: Array
    steps: Array
    converged: Array
    running: Array

    @classmethod
    def starting(
        cls, treated: ArmMoments, controls: ArmMoments, start: Array | float = np.nan
    ) -> "CohortLogits":
        """Start from `start`, or where it is NaN from the fit of a constant alone."""
        count, width = controls.means.shape
        constant = np.zeros((count, width))
        constant[:, 0] = np.log(treated.mass / controls.mass)
        return cls(
            controls.x,
            treated.mass,
            point=np.where(np.isnan(start), constant, start),
            step=np.zeros((count, width)),
            log_likelihood=np.full(count, -np.inf),
            largest=np.zeros(count),
            inverse=np.zeros((count, width, width)),
            steps=np.zeros(count, dtype=int),
            converged=np.zeros(count, dtype=bool),
            running=np.ones(count, dtype=bool),
        )

    @property
    def coefficients(self) -> Array:
        """The next to be tried. After convergence, the last step doubles the digits."""
        return self.point + self.step

    @property
    def separated(self) -> Array:
        """Whether the covariates tell some treated observations from all the controls.

        No weighting can balance those. Controls that are unlike all the treated do no
        harm, and get odds of zero.
        """
        return ~self.converged | (self.largest >= np.log(_CERTAIN / (1 - _CERTAIN)))

    def advanced(self, sums: LogitSums) -> "CohortLogits":
        """Take the step H^-1 Z'w(D - p). A logit that is separated stays where it is."""
        floor = self.log_likelihood - 1e-9 * np.abs(self.log_likelihood)
        accepted = self.running & (sums.log_likelihood >= floor)
        inverse = _inverse(sums.information)[0]
        step = times(inverse, sums.gradient) * (sums.largest < _MAX_INDEX)[:, None]
        gains = total(step, sums.gradient) > _TOLERANCE * self.mass
        converged, steps = self.converged | (accepted & ~gains), self.steps + accepted
        running = self.running & ~converged
        if running.any() and out_of_steps(most := steps[running].max(), _MAX_STEPS):
            running &= steps < most
        halved = self.step / (1 + self.running)[:, None]
        return CohortLogits(
            self.centre,
            self.mass,
            np.where(accepted[:, None], self.coefficients, self.point),
            np.where(accepted[:, None], step, halved),
            np.where(accepted, sums.log_likelihood, self.log_likelihood),
            np.where(accepted, sums.largest, self.largest),
            np.where(accepted[:, None, None], inverse, self.inverse),
            steps,
            converged,
            running,
        )
