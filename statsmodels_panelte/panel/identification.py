"""Checking that no dropped covariate is what identifies the treatment.

A regression drops the later of two collinear columns, and the treatment comes first. If
all units are treated from 2006 on, ``y ~ d + C(year)`` therefore loses a year's dummy, and
the coefficient of d is that year's effect. With the years after the bar, the same model
is refused. This check refuses it wherever the effects are written.
"""

from collections.abc import Collection, Iterator

import numpy as np

from ..formula.dummies import key
from ..formula.events import Event
from ..linalg.absorb import Absorber
from ..linalg.groups import Groups, take_rows
from ..linalg.least_squares import column_norms, independent_columns
from ..support.errors import IdentificationError, listing
from ..support.types import Array
from .data import Panel
from .products import highest_product, is_binary


def _effect_like(panel: Panel, dropped: Collection[str]) -> Iterator[int]:
    """Yield the positions of the dropped columns that stand for fixed effects.

    Those are the dummies of a categorical term, and dummies made by hand. Beside an event
    study any covariate counts, since a trend is collinear with the event times. A mere
    copy of the treatment, or a term built from it, may be dropped without harm.
    """
    x = panel.x
    own, built = set(x.atoms(x.terms[0])), panel.built_from_treatment(x)
    for j, (name, term) in enumerate(zip(x.names, x.terms, strict=True)):
        if name not in dropped or own <= set(x.atoms(term)):
            continue
        column = x.values[:, j]
        categorical = any(key(atom) in x.recipe.categories for atom in x.atoms(term))
        binary, period = is_binary(column), panel.time
        if categorical or (binary and period and not period.varies(column).any()):
            yield j
        elif term not in built and (binary or x.terms[0] in x.events):
            copied = np.array_equal(column, panel.d) or np.array_equal(
                1 - column, panel.d
            )
            yield from [j] * (not copied)


def unidentified_event_study(
    event: Event, lost: list[str], earliest: int, others: str = "the fixed effects"
) -> IdentificationError:
    """Build the error for event times that are collinear with `others`.

    `earliest` is the first event time that has rows.
    """
    second = next(k for k in event.times if k >= min(earliest, *event.reference))
    return IdentificationError(
        f"The event study is not identified: {listing(lost)} is collinear with the "
        f"other event times and {others}, as happens when no unit stays "
        "untreated or each has its own trend. Narrow the window, so that its ends "
        "hold several periods, or take the effect to be zero at a further period "
        f"before the switch: ref={sorted([second, *event.reference])}."
    )


def require_identified(
    panel: Panel, dropped: Collection[str], used: Array | None = None
) -> None:
    """Refuse a fit whose first term is identified only because a dummy was `dropped`.

    The first term's columns are put last, once with the dropped dummies before them and
    once without. If fewer of them are independent in the first case, their coefficients
    would change with the choice of the dummy to drop.
    """
    x = panel.x
    if (
        not dropped
        or not x.names
        or not (dummies := list(_effect_like(panel, dropped)))
    ):
        return
    first = [j for j, term in enumerate(x.terms) if term == x.terms[0]]
    others = [j for j, n in enumerate(x.names) if j not in first and n not in dropped]
    rows = np.arange(len(panel)) if used is None else np.flatnonzero(used)
    values = take_rows(x.values, rows)
    norms = column_norms(values)
    effects: list[Groups] = [effect.select(rows) for effect in panel.effects]
    if not effects and x.intercept:
        effects = [Groups(np.zeros(len(rows), dtype=np.intp), 1)]
    if effects:
        (values,) = Absorber(effects).residualize(values)

    def identified(before: list[int]) -> set[int]:
        order = np.array([*before, *first])
        kept = independent_columns(values[:, order], 1e-8 * norms[order])
        return set(order[kept].tolist()).intersection(first)

    dummies = [j for j in dummies if column_norms(values[:, [j]])[0] > 1e-8 * norms[j]]
    if not dummies or not (lost := identified(others) - identified(others + dummies)):
        return
    names = [x.names[j] for j in sorted(lost)]
    terms = listing(dict.fromkeys(x.terms[j] for j in dummies))
    if event := x.events.get(x.terms[0]):
        earliest = min(x.event_times[x.names[j]] for j in first)
        raise unidentified_event_study(event, names, earliest, terms)
    remedy = "Remove that term, or use data in which the treatment varies within it."
    if (j := highest_product(panel)) is not None:
        remedy = f"If the effect of interest is that of {x.terms[j]!r}, put it first."
    raise IdentificationError(
        f"The treatment {listing(names)} is not identified: it is absorbed by {terms} "
        "together with the other terms and effects, in the rows that the method uses. "
        "That happens when there are no movers, or all move together. Its coefficient "
        f"would only stand in for the dummy {x.names[dummies[0]]!r}. {remedy}"
    )
