"""A covariance matrix, and the degrees of freedom of the tests that use it."""

from dataclasses import dataclass, field

import numpy as np

from ..support.cautions import Caution, from_sentences
from ..support.storage import Stored
from ..support.types import Array, State


@dataclass(eq=False)
class DegreesOfFreedom(Stored):
    """Degrees of freedom that differ between parameters; `each` has one for each."""

    _former_names = ("Freedom",)

    each: Array

    def of(self, contrast: Array) -> float:
        """Return the degrees of freedom of a weighted sum: the fewest among its terms."""
        return float(self.each[contrast != 0].min(initial=self.each.max()))

    def joint(self, contrasts: Array) -> float:
        """Return the degrees of freedom for Hotelling's test of several sums at once."""
        return min(map(self.of, contrasts))

    def without_data(self) -> "DegreesOfFreedom":
        """Return what ``remove_data`` keeps: nothing per row, unit or cluster."""
        return self


@dataclass(eq=False)
class OverlappingDegreesOfFreedom(DegreesOfFreedom):
    """The degrees of freedom of parameters that may rest on different clusters.

    Attributes
    ----------
    overlap : ndarray
        For two parameters, the cosine between their vectors of working variances by
        cluster. It is 1 if they rest on the same clusters alike, and 0 if on none in common.
    spread : ndarray
        Each parameter's standard error under the working model.
    """

    _former_names = ("SharedFreedom",)

    overlap: Array
    spread: Array

    def _mixture(self, contrast: Array) -> Array:
        weights = np.abs(contrast) * self.spread
        weights = weights if weights.any() else self.spread
        return weights / weights.sum()

    def of(self, contrast: Array) -> float:
        """Return the effective number of clusters of a linear combination, less one."""
        mixture = self._mixture(contrast) / np.sqrt(self.each + 1)
        return max(float(1 / (mixture @ self.overlap @ mixture) - 1), 1.0)

    def joint(self, contrasts: Array) -> float:
        """Return the degrees of freedom of a joint test of several linear combinations.

        They are those of the Wishart distribution that has the same total variance as
        the estimated covariance of the combinations.
        """
        mixtures = np.array([self._mixture(contrast) for contrast in contrasts])
        shared = mixtures @ self.overlap @ mixtures.T
        scale = 1 / np.sqrt(shared.diagonal() * [self.of(c) for c in contrasts])
        shared *= np.outer(scale, scale)
        return float(len(shared) * (len(shared) + 1) / (shared.sum() + shared.trace()))


@dataclass(eq=False)
class Covariance(Stored):
    """A covariance matrix, with what the summary says about it.

    Tests use `df` degrees of freedom, unless `effective_df` gives each test its own. If
    the covariance is `ranked`, its `draws` are placebos, and tests rank an estimate among
    them instead (see `ranks`).
    """

    matrix: Array
    df: int
    label: str
    description: str
    facts: dict[str, str] = field(default_factory=dict)
    warnings: list[Caution] = field(default_factory=list)
    draws: Array | None = None
    effective_df: DegreesOfFreedom | None = None
    ranked: bool = False

    def placebos_of(self, contrasts: Array | None = None) -> Array | None:
        """Return the placebos of the parameters, or of `contrasts`, if tests rank them."""
        if not self.ranked or self.draws is None:
            return None
        return self.draws if contrasts is None else self.draws @ contrasts.T

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 2:
            state["effective_df"] = state.pop("freedom", None)
            state["warnings"] = from_sentences(state["warnings"])
        return state
