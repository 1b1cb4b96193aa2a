"""The rows of a regression, which some covariances need beyond the influence function."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..linalg.absorb import Absorber
from ..linalg.groups import Groups
from ..support.storage import Stored
from ..support.types import Array
from .influence import Influence


@dataclass(eq=False)
class Regression(Stored):
    """An estimate that solves X'W e = 0, with one residual e for each row.

    Least squares, a generalised linear model and the second stage of 2SLS all do. The
    classical and the heteroskedasticity-robust errors are computed from this.

    Attributes
    ----------
    design : ndarray
        X, with the fixed effects projected out.
    weighted_resid : ndarray
        W e.
    weights : ndarray or None
        The diagonal of W; None for ones.
    inverse : ndarray
        (X'WX)^-1.
    transform : ndarray
        Maps the coefficients of X to the reported ones, undoing any centring.
    bread : ndarray
        Maps X'W e to the error of the reported parameters. For least squares it is
        ``transform @ inverse``.
    rows : ndarray or None
        The panel row of each of these rows; None if they are the panel's own.
    effects : tuple of Groups
        The absorbed effects, on these rows.
    absorbed : int
        The number of parameters that the effects stand for.
    errors : {"precision", "equal", "likelihood"}
        What "nonrobust" assumes: error variances inverse to the weights; equal
        ones, because the weights come from a design; or a known dispersion.
    matching_weights : bool
        Whether W is built from counts of the rows. The estimate's influence function
        then has a further term, which the "HC" errors include.
    kept : ndarray
        The positions of the columns that were not dropped as collinear.
    within_ss : float
        The sum of squares that the effects leave in the outcome.
    """

    design: Array
    weighted_resid: Array
    weights: Array | None
    inverse: Array
    transform: Array
    bread: Array
    rows: Array | None = None
    effects: tuple[Groups, ...] = ()
    absorbed: int = 0
    errors: str = "precision"
    matching_weights: bool = False
    kept: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    within_ss: float = 0.0

    def __len__(self) -> int:
        return len(self.design)

    @property
    def resid(self) -> Array:
        """The residuals e, without their weights."""
        if self.weights is None:
            return self.weighted_resid
        return self.weighted_resid / self.weights

    @property
    def df_resid(self) -> int:
        """The rows less the parameters, absorbed ones included."""
        return len(self) - len(self.bread) - self.absorbed

    def influence(self) -> Influence:
        """Return the influence function that takes W as fixed."""
        return Influence(self.design, self.bread, self.weighted_resid, self.rows)

    def outcome_weights(self) -> Array:
        """Return the derivative of each parameter (columns) in each row's W y."""
        return self.design @ self.bread.T

    def working_variances(self, parameters: list[int], clusters: Groups) -> Array:
        """Split some parameters' variances by cluster, if errors were independent."""
        parts = []
        for row in self.bread[parameters]:
            derivatives = self.design @ row
            if self.weights is not None:
                derivatives *= self.weights
            parts.append(clusters.sum(derivatives, derivatives))
        return np.array(parts).T

    def nested_parameters(self, clusters: Sequence[Groups]) -> int:
        """Count the absorbed parameters of effects nested in the clusters, less one."""
        nested = [e for e in self.effects if any(map(e.nested_in, clusters))]
        if not nested:
            return 0
        if any(e.slopes is not None for e in nested):
            return self.absorbed - counted_with_slopes(self.effects, nested)
        if len(nested) == len(self.effects):
            return self.absorbed - 1
        return (nested[0].size if len(nested) == 1 else Absorber(nested).rank) - 1


class LeastSquares(Regression):
    """A regression whose residuals are those of the outcome on this very design.

    Bell and McCaffrey's errors, the exact wild bootstrap and resampling from sums all
    rely on that. It does not hold for 2SLS, whose residuals use other regressors.
    """


def counted_with_slopes(effects: Sequence[Groups], nested: Sequence[Groups]) -> int:
    """Count the absorbed parameters in K, where a nested effect has slopes.

    As in fixest, only the constants are exempt: every such slope counts in full.
    """

    def rank(some: Sequence[Groups]) -> int:
        return Absorber(some).rank

    constants = [Groups(e.codes, e.size) for e in nested]
    slopes = sum(
        rank([e]) - rank([constant])
        for e, constant in zip(nested, constants, strict=True)
        if e.slopes is not None
    )
    others = [e for e in effects if e not in nested]
    return rank([*constants, *others]) - rank(constants) + 1 + slopes
