"""The structural model's columns under a treatment history that we set."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...formula.blocks import Part
from ...panel.data import Panel
from ...panel.source import Source
from ...support.errors import PanelDataError, listing, show
from ...support.types import Array
from .options import StructuralPlan
from .terms import raw_column, treatment_column
from .windows import treatment, window_rows


def read_history(name: str, given: ArrayLike, window: int) -> Array:
    """Check a history of 0s and 1s; a single one stands for the whole window."""
    values = np.asarray(given, dtype=object)
    values = np.full(window, values.item()) if values.ndim == 0 else values
    known = all(v is not pd.NA and np.ndim(v) == 0 and v in (0, 1) for v in values)
    if values.shape != (window,) or not known:
        raise PanelDataError(
            f"`{name}` must be 0, 1, or a 0 or 1 for each of the window's {window} "
            f"periods, oldest first; got {show(given)}."
        )
    return values.astype(np.intp)


def _followers(observed: Array, history: Array, column: str) -> Array:
    """Find, for each column of `history`, an outcome whose window had those treatments."""
    powers = 2 ** np.arange(len(history), dtype=np.int64)
    seen, first = np.unique(powers @ observed.astype(np.int64), return_index=True)
    wanted = powers @ history
    places = np.searchsorted(seen, wanted).clip(max=len(seen) - 1)
    if (absent := seen[places] != wanted).any():
        raise PanelDataError(
            f"No unit followed the history {listing(history[:, absent.argmax()], 12)}, so "
            f"the value of {column!r} under it is unknown. Write that term with lag() or "
            "lagsum()."
        )
    return first[places]


def design_under(
    source: Source, panel: Panel, plan: StructuralPlan, rows: Array, history: Array
) -> Array:
    """Return the structural columns of `rows`, had their windows' treatments been `history`.

    `history` is one history for all the rows, or has a column for each. It is written into a
    copy of the frame, on which the formula is evaluated again. Windows that overlap cannot
    be written together, so there is one pass for each remainder of the outcome's period on
    division by the window's length.
    """
    d, name = treatment(panel)[0], treatment_column(panel)
    windows = window_rows(rows, plan.window)
    history = np.broadcast_to(history.reshape(plan.window, -1), windows.shape)
    fixed = {}
    for column in plan.derived_treatments:
        followers = rows[_followers(d[windows], history, column)]
        fixed[column] = np.arange(len(source.frame))
        fixed[column][panel.rows[rows]] = panel.rows[followers]
    # Copying from an untreated and a treated row keeps the user's own coding.
    examples = panel.rows[[np.argmax(d == 0), np.argmax(d == 1)]]
    design, causal, recipe = panel.x.values[rows], list(plan.causal), panel.x.recipe
    phases = panel.periods.codes[rows] * (plan.outcomes == "all") % plan.window
    for phase in np.unique(phases):
        own, copied = phases == phase, np.arange(len(source.frame))
        copied[panel.rows[windows[:, own]]] = examples[history[:, own]]
        frame = source.frame.data.copy(deep=False)
        for column, places in {name: copied, **fixed}.items():
            cells = raw_column(source, column).array.take(places)
            frame[source.frame.labels.get(column, column)] = cells
        part = Part(source.with_frame(frame), recipe.text, recipe)
        values = part.block_with_gaps(panel.rows).values[rows[own]]
        design[np.ix_(own, causal)] = values[:, causal]
    followed = (d[windows] == history).all(axis=0)
    unchanged = np.allclose(design[followed], panel.x.values[rows[followed]], atol=0)
    if not (unchanged and np.isfinite(design).all()):
        raise PanelDataError(
            f"{recipe.text!r} cannot be evaluated for the history "
            f"{listing(history[:, 0], 12)}: a term is undefined there, or reads other "
            f"units' {name!r}. Write each term from the unit's own history, with center() "
            "in place of a mean."
        )
    return design
