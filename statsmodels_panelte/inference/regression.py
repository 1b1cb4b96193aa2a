"""Least squares with absorbed fixed effects, in memory or partition by partition.

By the Frisch-Waugh-Lovell theorem, the coefficients are those of the outcome on the
regressors after the effects have been projected out of both.

In memory the projection comes first. A partition can project out only an effect whose
groups it holds whole, if there is one. With Z for what that leaves of [X, y], D for the
dummies of the other effects or for the constant, and S for the Schur complement of
`linalg.absorb`, one pass gives ::

    Z'WZ - (D'WZ)' S^- (D'WZ)

which are the cross-products after all effects. Where the subtraction or the normal
equations would lose digits, a second pass decomposes the projected rows by QR.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..linalg.absorb import DIRECT_LEVELS, Absorber, generalised_inverse
from ..linalg.groups import Groups, blocks
from ..linalg.layers import NoEffect
from ..linalg.least_squares import (
    PRECISION,
    SMALLEST_EIGENVALUE,
    CrossProducts,
    LeastSquaresSolution,
    TriangularFactor,
    column_norms,
    cross_products,
    solve_by_qr,
    solve_normal_equations,
    sum_of_squares,
    triangular_factor,
)
from ..solvers.wls import ScaledWLS
from ..support.cautions import Caution, caution
from ..support.errors import IdentificationError, PanelDataWarning, listing
from ..support.parallel import in_threads, side_by_side
from ..support.stepwise import SumsAndUpdates
from ..support.types import Array
from .design_matrix import LeastSquares
from .estimate import Description, Estimate


@caution(PanelDataWarning)
def collinear_terms(names: list[str], model: str | None = None) -> str:
    """Columns were dropped from the regression, or from an auxiliary `model`."""
    return (f"In the {model} model: " if model else "") + (
        "Dropped as collinear with earlier terms, or absorbed by the fixed effects, "
        f"in the rows used: {listing(names, 20)}."
    )


@caution(PanelDataWarning)
def absorbed_outcome() -> str:
    """The fixed effects explain the outcome entirely."""
    return (
        "The outcome has no variation left once the effects are removed, so the standard "
        "errors and p-values are rounding noise. Check that it varies within units."
    )


def dropped_warning(
    names: Sequence[str], kept: Array, model: str | None = None
) -> list[Caution]:
    """Name the columns that a regression had to drop, as a list of warnings."""
    lost = [names[j] for j in np.setdiff1d(np.arange(len(names)), kept)]
    return [collinear_terms(lost, model)] if lost else []


def absorbed_treatment(name: str, effects: Sequence[Groups]) -> IdentificationError:
    """Build the error for a treatment that the effects or the intercept explain."""
    names = [getattr(effect, "name", "the comparisons") for effect in effects]
    if not names:
        return IdentificationError(
            f"The treatment {name!r} is constant: it has no variation in the rows used. "
            "Use data with treated and untreated rows."
        )
    return IdentificationError(
        f"The treatment {name!r} is absorbed by the fixed effects ({listing(names)}): "
        "there are no movers, or all units move together, so no variation is left "
        "within them. Remove an effect, or use data in which the treatment changes."
    )


@dataclass
class RegressionData:
    """The rows of a regression, or of one partition of it. `regress` describes each field.

    A partition must hold all rows of its groups of the first effect, unless `all_shared`
    is set. It must number the levels of the `shared` effects as every other partition does.
    """

    y: Array
    x: Array
    names: Sequence[str]
    weights: Array | None = None
    effects: Sequence[Groups] = ()
    intercept: str | None = None
    errors: str = "precision"
    magnitudes: Array | None = None
    overwrite: bool = False
    about: Description | None = None
    rows: Array | None = None
    all_shared: bool = False

    @property
    def shared(self) -> Sequence[Groups]:
        """The effects whose groups may have rows in several partitions."""
        return self.effects if self.all_shared else self.effects[1:]

    @property
    def centred(self) -> bool:
        """Whether there is a constant, which is fitted by centring the columns."""
        return self.intercept is not None and not self.effects


@dataclass
class ProjectedRows:
    """A partition's rows, with the effects that it can fit alone projected out.

    Attributes
    ----------
    y, x : ndarray
        What is left of the outcome and the regressors.
    noise_squares : ndarray
        For each column of [X, y], the sum of squares that is only rounding error.
    absorbed : int
        The number of parameters that have been projected out.
    level_sums : ndarray or None
        (D'WZ)' for the effects that other partitions share; None if none is left.
    resid : ndarray or None
        The residuals, once they are known. They may have taken the memory of `y`.
    """

    data: RegressionData
    absorber: Absorber | None
    y: Array
    x: Array
    noise_squares: Array
    absorbed: int
    level_sums: Array | None = None
    resid: Array | None = None


class _FirstSums(NamedTuple):
    """The sums of the first pass.

    `shared` is S, the diagonal of D'WD, and (D'WZ)'. If there is a constant, `totals`
    has the weighted sums of [X, y], and `mass` the sum of the weights.
    """

    products: CrossProducts
    noise_squares: Array
    absorbed: int
    shared: tuple[Array, Array, Array] | None
    totals: Array | None = None
    mass: float = 0.0


@dataclass(frozen=True)
class RegressionState:
    """What the passes over the data have found.

    Attributes
    ----------
    noise : ndarray or None
        For each column of [X, y], the norm below which it counts as zero.
    absorbed : int
        The number of parameters that the effects stand for.
    shared_effects : ndarray or None
        The coefficients of each column of [X, y] on the effects that partitions share.
    within_ss : float
        The sum of squares that the effects leave in the outcome.
    solution : LeastSquaresSolution or None
        The coefficients, once they are final.
    solved_from : CrossProducts or TriangularFactor or None
        The sums of [X, y], without any of the effects, that gave `solution`.
    means, mass
        If there is a constant, the weighted means of [X, y] and the sum of the weights.
    """

    noise: Array | None = None
    absorbed: int = 0
    shared_effects: Array | None = None
    within_ss: float = 0.0
    solution: LeastSquaresSolution | None = None
    solved_from: CrossProducts | TriangularFactor | None = None
    means: Array | None = None
    mass: float = 0.0


def within_columns(rows: ProjectedRows, state: RegressionState) -> tuple[Array, Array]:
    """Return the regressors and the outcome with all effects projected out."""
    if rows.absorber is None or state.shared_effects is None:
        return rows.x, rows.y
    x, y = rows.x.copy(order="F"), rows.y.copy()
    rows.absorber.subtract([x, y], state.shared_effects)
    return x, y


def _after_first_pass(total: _FirstSums) -> RegressionState:
    """Fit the shared effects, and solve the normal equations if they are accurate."""
    products, noise = total.products, np.sqrt(total.noise_squares)
    if total.shared is None:
        solution = solve_normal_equations(products, noise[:-1])
        return RegressionState(
            noise, total.absorbed, None, products.yy, solution, products
        )
    complement, mass, level_sums = total.shared
    inverse, rank = generalised_inverse(complement, mass)
    effects = level_sums @ inverse
    explained = CrossProducts.of(effects @ level_sums.T)
    within = CrossProducts(
        products.xx - explained.xx,
        products.xy - explained.xy,
        products.yy - explained.yy,
    )
    # The rounding error of these differences is in proportion to their two terms.
    squares = np.r_[products.xx.diagonal(), products.yy] + effects**2 @ mass
    solution = None
    if within.yy > SMALLEST_EIGENVALUE * squares[-1]:
        solution = solve_normal_equations(within, noise[:-1], np.sqrt(squares[:-1]))
    return RegressionState(
        noise, total.absorbed + rank, effects, within.yy, solution, within
    )


def _residuals(y: Array, design: Array, params: Array) -> Array:
    """Subtract the fitted values from `y`, in place."""

    def subtract_fit(block: slice) -> None:
        y[block] -= design[block] @ params

    in_threads(subtract_fit, blocks(len(y)), len(y))
    return y


class AbsorbedRegression(
    SumsAndUpdates[RegressionData, ProjectedRows, RegressionState, Estimate]
):
    """The steps of `regress`. It takes one round of sums, or two if it needs QR."""

    def why_not_partitioned(self, data: RegressionData) -> str | None:
        """Refuse shared effects that cannot be solved for from one small matrix."""
        shared = data.shared
        if any(effect.slopes is not None for effect in shared):
            return "an effect other than the unit's has slopes"
        if sum(effect.size for effect in shared) > DIRECT_LEVELS:
            return f"the other effects have over {DIRECT_LEVELS:,} levels"
        return None

    def prepare(self, data: RegressionData, whole: bool) -> ProjectedRows:
        """Project out every effect, or in a partition only one that is not shared."""
        y, x, weights, effects = data.y, data.x, data.weights, data.effects
        if data.centred:
            effects = [Groups(np.zeros(len(y), dtype=np.intp), 1)]
        if not whole and effects and (data.all_shared or data.centred):
            effects = [NoEffect(len(y)), *effects]

        def sums_of_squares() -> Array:
            given = data.magnitudes
            norms = column_norms(x, weights) if given is None else given
            return np.append(norms**2, sum_of_squares(y, weights))

        absorber, squares = side_by_side(
            lambda: Absorber(effects, weights, in_order=not whole) if effects else None,
            sums_of_squares,
            len(y),
        )
        if absorber is None:
            return ProjectedRows(data, None, y, x, PRECISION**2 * squares, 0)
        overwrite = data.overwrite and not data.centred
        (x, y), sums = absorber.sweep(x, y, overwrite=overwrite)
        noise_squares = PRECISION**2 * squares + absorber.swept_noise(x, y)
        if absorber.small and not whole:
            rank = absorber.swept_rank
            return ProjectedRows(data, absorber, y, x, noise_squares, rank, sums)
        absorber.require_precision()
        _, rank = side_by_side(
            lambda: absorber.finish([x, y], sums),
            lambda: absorber.rank if data.effects else 0,
            0 if absorber.direct else len(y),  # the direct solver gives the rank too
        )
        return ProjectedRows(data, absorber, y, x, noise_squares, rank)

    def start(self) -> RegressionState:
        """Return the state in which nothing is known."""
        return RegressionState()

    def finished(self, state: RegressionState) -> bool:
        """Tell whether the coefficients have been found."""
        return state.solution is not None

    def sums(
        self, rows: ProjectedRows, state: RegressionState
    ) -> _FirstSums | TriangularFactor:
        """Return the cross-products at first, and the QR factor if they did not suffice."""
        weights, absorber, shared = rows.data.weights, rows.absorber, None
        if state.noise is not None:
            return triangular_factor(*within_columns(rows, state), weights)
        if absorber and rows.level_sums is not None:
            shared = absorber.complement(), absorber.small_mass, rows.level_sums
        products = cross_products(rows.x, rows.y, weights)
        sums = _FirstSums(products, rows.noise_squares, rows.absorbed, shared)
        if not (absorber and rows.data.centred):
            return sums
        whole, data = absorber.large, rows.data
        totals = np.append(whole.sum(data.x, weights), whole.sum(data.y, weights))
        return sums._replace(totals=totals, mass=whole.total(weights)[0])

    def update(
        self, state: RegressionState, total: _FirstSums | TriangularFactor
    ) -> RegressionState:
        """Solve for the coefficients, if the sums allow it."""
        if isinstance(total, _FirstSums):
            state = _after_first_pass(total)
            if total.totals is None:
                return state
            # The constant is a parameter, and so does not count as absorbed.
            means = total.totals / total.mass
            return replace(state, absorbed=0, means=means, mass=total.mass)
        assert state.noise is not None
        return replace(
            state,
            within_ss=sum_of_squares(total.values[:, -1]),
            solution=solve_by_qr(total, state.noise[:-1]),
            solved_from=total,
        )

    def estimate(
        self, rows: ProjectedRows, state: RegressionState
    ) -> tuple[Estimate, None]:
        """Return the whole data's coefficients, with this partition's `LeastSquares`."""
        assert state.solution is not None
        assert state.noise is not None
        data, absorber, weights = rows.data, rows.absorber, rows.data.weights
        params, inverse, kept = state.solution
        if data.names and 0 not in kept:
            raise absorbed_treatment(data.names[0], data.effects)
        x, y = within_columns(rows, state)
        design = ScaledWLS(y, x, weights).results(state.solution).model.exog
        if rows.resid is None:
            rows.resid = _residuals(y if absorber else y.copy(), design, params)
        labels = [data.names[j] for j in kept]
        transform = np.eye(len(params) + data.centred)
        if data.intercept and state.means is not None:
            # The constant of the centred design is the mean; move it to the origin.
            transform[0, 1:] = -state.means[kept]
            params = transform @ np.r_[state.means[-1], params]
            inverse = np.pad(inverse, (1, 0))
            inverse[0, 0] = 1 / state.mass
            design = np.asfortranarray(np.column_stack([np.ones(len(y)), design]))
            labels = [data.intercept, *labels]
        warnings = dropped_warning(data.names, kept)
        if absorber and state.within_ss <= state.noise[-1] ** 2:
            warnings.append(absorbed_outcome())
        regression = LeastSquares(
            design=design,
            weighted_resid=rows.resid if weights is None else rows.resid * weights,
            weights=weights,
            inverse=inverse,
            transform=transform,
            bread=transform @ inverse,
            rows=data.rows,
            effects=tuple(data.effects),
            absorbed=state.absorbed,
            errors=data.errors,
            kept=kept,
            within_ss=state.within_ss,
        )
        estimate: Estimate = Estimate(
            params=params,
            names=labels,
            causal=list(data.names[:1]),
            influence=regression.influence(),
            about=replace(data.about or Description(), warnings=warnings),
            regression=regression,
        )
        return estimate, None

    def describe(
        self, rows: ProjectedRows, state: RegressionState, result: Estimate, total: None
    ) -> Estimate:
        """Return the estimate as it is, since it is complete."""
        return result


def regress(
    y: Array,
    x: Array,
    names: Sequence[str],
    *,
    weights: Array | None = None,
    effects: Sequence[Groups] = (),
    intercept: str | None = None,
    errors: str = "precision",
    magnitudes: Array | None = None,
    overwrite: bool = False,
    about: Description | None = None,
    rows: Array | None = None,
) -> Estimate:
    """Regress `y` on `x` and fixed effects; the first column is the treatment.

    Parameters
    ----------
    weights : ndarray, optional
        Positive weights.
    effects : sequence of Groups
        Effects to absorb, with no empty group.
    intercept : str, optional
        The name of a constant to fit, first among the parameters. Effects absorb it.
    errors : str
        See `Regression`.
    magnitudes : ndarray, optional
        The norms against which rounding error is judged, where the columns of
        `x` are differences of larger numbers.
    overwrite : bool
        Whether `y` and `x` are scratch copies, which the effects may be taken out of.
    about : Description, optional
        What the summary says.
    rows : ndarray, optional
        The panel row of each of these rows, if they are not the panel's own.

    Returns
    -------
    Estimate
        With its `LeastSquares`.
    """
    data = RegressionData(
        y=y,
        x=x,
        names=names,
        weights=weights,
        effects=effects,
        intercept=intercept,
        errors=errors,
        magnitudes=magnitudes,
        overwrite=overwrite,
        about=about,
        rows=rows,
    )
    return AbsorbedRegression()(data)
