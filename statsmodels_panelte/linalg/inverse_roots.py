"""a = B^(-1/2) v for a stack of positive semidefinite matrices B, with a generalised inverse.

There are three methods, which agree up to rounding: for a small B, for a B that differs
from the identity by a matrix of low rank, and for any other. Each returns a and a'Ba.
Stacks of vectors are matrices by vectors by the vectors' entries.
"""

from collections.abc import Callable

import numpy as np

from ..support.types import Array

# B is of the order of one, so these are absolute: an eigenvalue that counts as zero, and
# the length of a vector that is only rounding error.
_SINGULAR = 1e-10
_ROUNDING = 1e-13
# The test of convergence grows costly, so after this many steps it is made less often.
_EVERY_STEP = 5


def _t(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def by_eigenvalues(matrices: Array, v: Array) -> tuple[Array, Array]:
    """Decompose each B, of which only the lower triangle is read."""
    values, vectors = np.linalg.eigh(matrices)
    seen = values[:, None] > _SINGULAR
    parts = seen * (v @ vectors)
    roots = np.sqrt(np.where(seen, values[:, None], 1))
    return parts / roots @ _t(vectors), parts @ _t(parts)


def by_low_rank(u: Array, core: Array, picks: Array) -> tuple[Array, Array]:
    """Take B = I + U C U', where v is the vectors `picks` of U.

    For R'R = U'U, f(B) U = U (I + C R' g(R C R') R) with g(x) = (f(1 + x) - 1) / x.
    """
    root = np.asarray(np.linalg.qr(_t(u), mode="r"))
    turned = root @ core
    values, vectors = np.linalg.eigh(turned @ _t(root))
    seen = 1 + values[:, None] > _SINGULAR
    spread = np.sqrt(np.where(seen, 1 + values[:, None], 1.0))
    factors = np.where(seen, -1 / (spread * (1 + spread)), 1.0)
    parts = _t(root[:, :, picks]) @ vectors
    solution = factors * parts @ _t(vectors) @ turned
    solution[:, np.arange(len(picks)), picks] += 1
    return solution @ u, seen * parts @ _t(parts)


def _new_directions(rest: Array, basis: Array) -> Array:
    """Make `rest`, which is orthogonal to `basis`, orthonormal.

    A direction that is only rounding error becomes a vector of zeros.
    """
    vectors, lengths, _ = np.linalg.svd(_t(rest), full_matrices=False)
    block = _t(vectors) * (lengths > _ROUNDING)[:, :, None]
    # Lengthening a short vector also magnifies what rounding left of the basis in it.
    block -= block @ _t(basis) @ basis
    return block


def by_lanczos(multiply: Callable[[Array], Array], v: Array) -> tuple[Array, Array]:
    """Use only `multiply`, which returns B times some vectors.

    The block Lanczos method builds an orthonormal basis Q of v, Bv, BBv and so on. Then
    a = Q (Q'BQ)^(-1/2) Q'v, once Ba lies in that basis up to rounding (Higham 2008,
    section 13.2). That takes a few steps if B's eigenvalues lie in a few tight groups,
    and at worst as many as make the basis complete.
    """
    count, length, width = len(v), v.shape[2], min(v.shape[1:])
    sizes = np.linalg.norm(v, axis=2, keepdims=True)
    rest, due = v / np.where(sizes > 0, sizes, 1), 1
    basis, projected = np.zeros((count, 0, length)), np.zeros((count, 0, 0))
    for step in range(1, length + 1):
        block = _new_directions(rest, basis)
        basis, image = np.concatenate([basis, block], axis=1), multiply(block)
        projected = np.pad(projected, [(0, 0), (0, width), (0, width)])
        projected[:, -width:] = image @ _t(basis)
        rest = image - projected[:, -width:] @ basis
        if step in (due, length):
            due += 1 + step // _EVERY_STEP
            solution, squares = by_eigenvalues(projected, v @ _t(basis))
            outside = solution[:, :, -width:] @ rest  # the part of Ba beyond the basis
            if (
                np.linalg.norm(outside, axis=2, keepdims=True) <= _ROUNDING * sizes
            ).all():
                break
        rest -= rest @ _t(basis) @ basis
    return solution @ basis, squares
