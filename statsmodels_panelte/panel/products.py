"""The terms in which the treatment is multiplied by something else, as in ``a*b``.

With such terms no single coefficient is the effect, so the results report them all, and
say what each one means.
"""

import numpy as np

from ..support.types import Array
from .data import Panel

#: The number of columns that are searched for a product of the treatment.
SEARCHED = 8
#: The number of products that the estimand explains.
_EXPLAINED = 7


def is_binary(values: Array) -> bool:
    """Tell whether all values are 0 or 1."""
    return bool(((values == 0) | (values == 1)).all())


def _made_by_hand(panel: Panel) -> dict[int, int]:
    """Map each 0/1 column that equals the treatment times another column to that other."""
    values = panel.x.values[:, :SEARCHED]
    head, found = values[:: 1 + len(values) // 2_000], dict[int, int]()
    for j, k in np.ndindex(head.shape[1], head.shape[1]):
        if 0 in (j, k) or j in found or not 0 < head[:, j].sum() < head[:, k].sum():
            continue
        if all(
            is_binary(rows[:, j]) and (rows[:, j] == rows[:, 0] * rows[:, k]).all()
            for rows in (head, values)
        ):
            found[j] = k
    return found


def highest_product(panel: Panel) -> int | None:
    """Find the column of `x` that multiplies the first term by the most other variables."""
    x, first = panel.x, panel.x.variables(0)
    products = [
        j
        for j, term in enumerate(x.terms)
        if term != x.terms[0] and first < x.variables(j)
    ]
    if products:
        return max(products, key=lambda j: len(x.variables(j)))
    return min(_made_by_hand(panel), key=lambda j: x.values[:, j].sum(), default=None)


def product_terms(panel: Panel) -> dict[str, list[str]]:
    """Map each later term that holds the current treatment to what multiplies it there.

    The list is empty for a term such as ``I(d**2)``, which is not written as a product.
    A product that was made by hand counts only in a model without unit effects, such as
    the two-by-two difference in differences. The other models may be fitted on a Dask
    frame, whose rows are not at hand.
    """
    x = panel.x
    if not x.names:
        return {}
    own, found = x.atoms(x.terms[0]), {}
    for term in x.involving_treatment():
        others = [atom.text for atom in x.atoms(term) if atom not in own]
        found[term] = others if {*own} <= {*x.atoms(term)} else []
    if "unit" not in panel.roles:
        for j, k in _made_by_hand(panel).items():
            if x.terms[j] != x.terms[0]:
                found.setdefault(x.terms[j], [x.names[k]])
    return found


def _joined(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def meaning_of_products(treatment: str, products: dict[str, list[str]]) -> str:
    """Say what the coefficients of the treatment and of its `product_terms` measure."""
    factors = list(dict.fromkeys(name for own in products.values() for name in own))

    def where(names: list[str]) -> str:
        verb = "is" if len(names) == 1 else "are"
        return f" where {_joined(names)} {verb} zero" if names else ""

    parts = []
    if factors:
        parts.append(
            f"the coefficient of {treatment} is its effect{where(factors)} (for a "
            "category, at its reference level), and not an average"
        )
    for term, own in list(products.items())[:_EXPLAINED]:
        higher = (other for other in products.values() if {*own} < {*other})
        rest = list(dict.fromkeys(n for other in higher for n in other if n not in own))
        if not own:
            parts.append(
                f"{term} moves with {treatment}, so the first coefficient alone is "
                "not an average effect"
            )
        elif len(own) == 1:
            parts.append(f"{term} is how the effect changes with {own[0]}{where(rest)}")
        else:
            parts.append(
                f"{term} is how its change with {_joined(own[:-1])} changes in turn "
                f"with {own[-1]}{where(rest)}"
            )
    return f"Since {treatment} enters several terms, {'; '.join(parts)}."
