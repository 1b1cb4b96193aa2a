"""The blips of a structural nested mean model (Robins 1994).

The blip c_t is what treating in period t of the window, and never afterwards, adds to
the formula's treatment terms h:

    c_t = h(D_1, ..., D_{t-1}, 1, 0, ..., 0) - h(D_1, ..., D_{t-1}, 0, 0, ..., 0).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ....linalg.groups import take_rows
from ....panel.data import Panel
from ....panel.source import Source
from ....support.types import Array
from ..interventions import design_under
from ..options import StructuralPlan
from ..windows import candidates, complete, treatment, unbroken, window_rows

_EXACT = 1e-9


def _histories(panel: Panel, plan: StructuralPlan) -> tuple[Array, Array]:
    """Return the rows that may serve as outcomes, and their windows' treatments."""
    rows = candidates(panel, plan)[0]
    rows = rows[complete(panel.x)[rows] & unbroken(panel, rows, plan.window)]
    if not len(rows):
        return rows, np.zeros((0, 0))
    history = treatment(panel)[0][window_rows(rows, plan.window)]
    known = ~np.isnan(history).any(axis=0)
    return (rows, history) if known.all() else (rows[known], history[:, known])


def constant_blips(panel: Panel, plan: StructuralPlan) -> Array | None:
    """Return c, with a row for each period, if it is the same for every outcome.

    That is so if every term is linear in the window's treatments. Otherwise return None.
    """
    rows, history = _histories(panel, plan)
    if not len(rows):
        return np.zeros((0, len(plan.causal)))
    h = take_rows(panel.x.values[:, list(plan.causal)], rows).T
    h, history = h - h[:, :1], history - history[:, :1]
    blips, _, rank, _ = np.linalg.lstsq(history @ history.T, history @ h.T, rcond=None)
    size = np.abs(h).max(axis=1)
    exact = (np.abs(h - blips.T @ history).max(axis=1) <= _EXACT * size).all()
    if not exact or (rank < plan.window and not plan.derived_treatments):
        return None
    return np.where(np.abs(blips) > _EXACT * size, blips, 0.0)


def with_blips(
    source: Source, panel: Panel, plan: StructuralPlan
) -> tuple[Panel, list[int]]:
    """Evaluate each outcome's own c from the formula, into the block "blips".

    Also list the structural columns in which treatments multiply each other.
    """
    (rows, history), causal = _histories(panel, plan), list(plan.causal)
    design = partial(design_under, source, panel, plan, rows)
    history, width = history.astype(np.intp), len(causal)
    values = np.full((len(panel), plan.window * width), np.nan, order="F")
    so_far = np.zeros_like(history)
    before = never = design(so_far)[:, causal]
    multiplied = np.zeros(width, dtype=bool)
    for j, pulse in enumerate(np.eye(plan.window, dtype=np.intp)):
        so_far[j] = 1
        blip = design(so_far)[:, causal] - before
        values[rows, j * width : (j + 1) * width] = blip
        so_far[j], before = history[j], before + blip * history[j][:, None]
        if j:
            alone = design(pulse)[:, causal] - never
            scale = _EXACT * np.abs(blip).max(axis=0)
            multiplied |= np.abs(blip - alone).max(axis=0) > scale
    blocks = {**panel.blocks, "blips": replace(panel.x, values=values)}
    return replace(panel, blocks=blocks), [
        causal[j] for j in np.flatnonzero(multiplied)
    ]


def blips_of(panel: Panel, plan: StructuralPlan, rows: Array) -> Array:
    """Return c as periods by terms by outcomes; the last axis may be of length one."""
    if plan.blips is not None:
        return plan.blips[:, :, None]
    values = take_rows(panel.blocks["blips"].values, rows).T
    return values.reshape(plan.window, len(plan.causal), len(rows))
