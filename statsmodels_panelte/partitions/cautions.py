"""Warnings that only a Dask frame can draw."""

import pandas as pd

from ..formula.parsing import parse_terms
from ..panel.source import Source
from ..support.cautions import Caution, caution
from ..support.errors import PanelDataWarning


@caution(PanelDataWarning)
def partition_key_as_category(column: str) -> str:
    """Dask reads the key of a partitioned folder, such as year=2001, as a category."""
    return (
        f"{column!r} holds numbers as categories, as Dask reads the key of a partitioned "
        f"folder, so it enters as dummies. For a slope, pass data.astype({{{column!r}: "
        f"float}}). To keep the dummies, write C({column})."
    )


@caution(PanelDataWarning)
def frame_changed_between_reads() -> str:
    """Two passes over a Dask frame saw different rows."""
    return (
        "The Dask frame gave different rows each time that it was read, so one reading was "
        "collected and fitted, and another fit will differ. Seed whatever draws its rows, "
        "or pass data.persist()."
    )


def numbers_read_as_categories(source: Source) -> list[Caution]:
    """Warn of each regressor of a Dask frame that is a number stored as a category."""
    found = []
    for atom in parse_terms(source.formula.regressors).atoms:
        if atom.text not in source.frame:
            continue
        kind = source.frame[atom.text].dtype
        unordered = isinstance(kind, pd.CategoricalDtype) and not kind.ordered
        if unordered and kind.categories.dtype.kind in "iuf":
            found.append(partition_key_as_category(atom.text))
    return found
