"""Recovering the absorbed effects, and predicting from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...columns.calendar import read_calendar
from ...columns.ids import Factor
from ...columns.values import as_numbers, is_numeric
from ...inference.estimate import Estimate
from ...linalg.absorb import DIRECT_LEVELS, Absorber
from ...linalg.groups import Groups
from ...panel.data import Panel
from ...panel.source import Key, Source
from ...support.cautions import caution, warn
from ...support.errors import PanelDataError, PanelDataWarning, counted, listing, show
from ...support.types import Array, ColumnLike, FrameLike

# To find a new row's leverage, it is appended to the fitted rows with this share of
# their least weight, which is too little to change the fit.
_NEGLIGIBLE = 1e-60


@caution(PanelDataWarning)
def labels_without_effect(effect: str, count: int, example: str) -> str:
    """Rows to predict have levels of a fixed effect that were not in the fit."""
    return (
        f"{effect!r} has {counted(count, 'label')} without an estimated effect, such as "
        f"{example}. Their rows are predicted as NaN."
    )


def _move_common_trend(sloped: Factor, own: Array, other: Factor, rest: Array) -> None:
    """Move a trend that all levels share from another effect into the slopes.

    With ``state[year] + year``, a common trend could belong to either term. `own` and `rest`
    are the tables of `sloped` and `other`, and are changed in place.
    """
    assert sloped.slopes is not None
    shared = [j for j, c in enumerate(sloped.slopes.T) if not other.varies(c).any()]
    values = sloped.slopes[other.first][:, shared]
    centred = values - values.mean(axis=0)
    trend = np.linalg.lstsq(centred, rest[:, 0] - rest[:, 0].mean(), rcond=None)[0]
    rest[:, 0] -= values @ trend
    own[:, 1:][:, shared] += trend


def _effect_tables(effects: Sequence[Factor], total: Array) -> list[Array]:
    """Recover the fixed effects from `total`, their sum in each row.

    Each effect gets a table with a row for each level, which holds its constant and then
    any slopes. Every effect but the first is normalised to zero at its first level.
    """
    tables = [p.reshape(len(p), -1) for p in Absorber(effects).coefficients(total)]
    pairs = list(zip(effects, tables, strict=True))
    for sloped, own in pairs:
        for other, rest in pairs:
            if sloped.slopes is not None and other is not sloped:
                _move_common_trend(sloped, own, other, rest)
    for table in tables[1:]:
        tables[0][:, 0] += table[0, 0]
        table[:, 0] -= table[0, 0]
    return tables


def recover_effects(effects: Sequence[Factor], total: Array) -> list[Array]:
    """Return each effect's constants, normalised as in `_effect_tables`."""
    return [table[:, 0] for table in _effect_tables(effects, total)]


def labelled_effects(effects: Sequence[Factor], total: Array) -> dict[str, pd.Series]:
    """Return the effects by name, with an entry such as ``state[year]`` for each slope."""
    found = {}
    for effect, table in zip(effects, _effect_tables(effects, total), strict=True):
        names = [effect.name, *(f"{effect.name}[{s}]" for s in effect.slope_names)]
        for name, column in zip(names, table.T, strict=True):
            found[name] = pd.Series(column, effect.levels, name=name)
    return found


def _summed(effects: Sequence[Groups], tables: Sequence[Array]) -> Array:
    """Return each row's sum of effects; NaN where its code is -1."""
    total = np.zeros(len(effects[0].codes))
    for effect, table in zip(effects, tables, strict=True):
        own = table[effect.codes]
        total += np.where(effect.codes < 0, np.nan, own[:, 0])
        if effect.slopes is not None:
            total += np.einsum("ij,ij->i", own[:, 1:], effect.slopes)
    return total


@dataclass
class NewRows:
    """Rows to predict. Their effects have the fit's codes, with -1 for an unknown level."""

    source: Source
    x: Array
    effects: list[Factor]

    def numbers(self, given: ColumnLike, role: str) -> Array:
        """Read an argument that is a column's name, a term, a number or an array."""
        if isinstance(given, str):
            return self.source.numbers(given)
        if np.ndim(cast("ArrayLike", given)) == 0:
            given = np.full(len(self.x), given)
        return as_numbers(*self.source.frame.aligned(given, role))


def _with_history(new: Source, fitted: Source, panel: Panel) -> Source:
    """Append the fitted rows of other periods, so that event() sees when units switch."""
    index = [*(fitted.unit_key or ()), *(fitted.time_key or ())]
    if stacks := fitted.stacks():
        index = list(dict.fromkeys([*index, *stacks.columns]))
    read = {name for lags in panel.x.lags for name, _ in lags}
    own, old = (
        pd.DataFrame({name: source.frame[name] for name in {*index, *read}})
        for source in (new, fitted)
    )
    cells, known = (pd.MultiIndex.from_frame(rows[index]) for rows in (own, old))
    return fitted.with_frame(
        pd.concat([own, old[~known.isin(cells)]], ignore_index=True)
    )


def _effect_on(new: Source, fitted: Source, key: Key) -> Factor:
    """Read an effect on new rows. A slope on dates numbers the periods as the fit did."""
    ids, (time, *_) = new.effect(key), fitted.time_key or ("",)
    if time not in ids.slope_names or is_numeric(fitted.frame[time]):
        return ids
    known, own = fitted.calendar.periods, new.calendar.periods
    labels = known.levels.union(own.levels, sort=False)
    places = np.append(labels.get_indexer(own.levels), np.nan)
    if len(labels) > known.size:
        calendar = read_calendar(pd.Series(labels), time)
        codes = calendar.periods.codes - calendar.periods.codes[0]
        if not calendar.even or (codes[: known.size] != np.arange(known.size)).any():
            raise PanelDataError(
                f"A slope on {time!r} counts periods, and {show(labels[known.size])} "
                "does not follow on from the fitted ones. Include the periods in "
                "between, or fit the slope on a numeric column."
            )
        places[:-1] = codes[places[:-1].astype(int)]
    assert ids.slopes is not None
    ids.slopes[:, ids.slope_names.index(time)] = places[own.codes]
    return ids


def read_rows(
    fitted: Source, panel: Panel, effects: Sequence[Factor], exog: FrameLike
) -> NewRows:
    """Read new rows as the fitted ones were read; `effects` are those estimated."""
    if isinstance(exog, np.ndarray | list):
        raise PanelDataError(
            f"predict() needs a frame with the columns of {fitted.formula.text!r}; got an "
            "array. Name its columns, and add the ids."
        )
    source = fitted.with_frame(exog)
    whole = _with_history(source, fitted, panel) if panel.x.events else source
    x, coded = whole.design(panel.x.recipe)[: len(source.frame)], []
    for key, effect in zip(source.formula.effects, effects, strict=True):
        ids = _effect_on(source, fitted, key)
        known = effect.levels.get_indexer(ids.levels)
        if (unknown := (known < 0) & ids.any(np.flatnonzero(ids.codes >= 0))).any():
            example = show(ids.levels[unknown][0])
            warn(labels_without_effect(ids.name, int(unknown.sum()), example))
        places = np.append(known, -1)[ids.codes]
        coded.append(Factor(effect.name, places, effect.levels).sloped_as(ids))
    return NewRows(source, x, coded)


def _require_identified(effects: Sequence[Factor], new: Sequence[Factor]) -> None:
    """Refuse new rows whose sum of fixed effects is not identified by the fitted data.

    The test draws random effects, sums them in the fitted rows, and recovers effects from
    those sums. The drawn and the recovered effects give the same sum in a new row exactly
    when that sum is identified.
    """
    rng, drawn = np.random.default_rng(0), []
    for effect in effects:
        spreads = [1.0, *(() if effect.slopes is None else effect.slopes.std(axis=0))]
        scales = np.where(spreads, spreads, 1.0)
        drawn.append(rng.standard_normal((effect.size, len(scales))) / scales)
    split = _effect_tables(effects, _summed(effects, drawn))
    if (unidentified := np.abs(_summed(new, drawn) - _summed(new, split)) > 1e-5).any():
        labels = listing(effect.label(int(unidentified.argmax())) for effect in new)
        sloped = any(effect.slopes is not None for effect in effects)
        raise PanelDataError(
            f"The fitted data do not connect the levels {labels}"
            f"{', or do not fix their slopes' * sloped}, so their sum of effects is "
            "unknown. Leave those rows out of the prediction."
        )


def predicted_effects(effects: Sequence[Factor], total: Array, new: NewRows) -> Array:
    """Return the new rows' sums of effects, given the fitted rows' `total`."""
    if len(effects) > 1 or effects[0].slopes is not None:
        _require_identified(effects, new.effects)
    return _summed(new.effects, _effect_tables(effects, total))


def _stacked(fitted: Factor, new: Factor) -> Factor:
    both = Factor(fitted.name, np.r_[fitted.codes, new.codes], fitted.levels)
    if fitted.slopes is None or new.slopes is None:
        return both
    return both.with_slopes(np.vstack([fitted.slopes, new.slopes]), fitted.slope_names)


def mean_variance(
    panel: Panel, estimate: Estimate, cov: Array, scale: float, new: NewRows | None
) -> Array:
    """Return the variance of the predicted mean, for new rows or else the panel's.

        variance = z' cov z + scale * d' pinv(D'WD) d,

    where D holds the dummies of the fixed effects, d is the row's own dummies, and z is its
    regressors less their projection on the effects. The second term is a leverage, so the
    dummies are never built.
    """
    kept, effects, weights = estimate.fitted.kept, list(panel.effects), panel.mass
    x, rows = panel.x.values[:, kept], slice(None)
    complete: Array = np.ones(len(panel), dtype=bool)
    if new is not None:
        complete = np.all(~np.isnan(new.x), axis=1)
        if effects:
            ones = [np.ones((e.size, 1 + len(e.slope_names))) for e in effects]
            complete &= ~np.isnan(_summed(new.effects, ones))
        pairs = zip(effects, new.effects, strict=True)
        effects = [_stacked(old, added.take(complete)) for old, added in pairs]
        x, rows = np.vstack([x, new.x[complete][:, kept]]), slice(len(panel), None)
        weights = np.r_[weights, np.full(complete.sum(), _NEGLIGIBLE * weights.min())]
    variance = np.where(complete, 0.0, np.nan)
    if effects:
        absorber = Absorber(effects, weights)
        if not absorber.direct:
            raise PanelDataError(
                "get_prediction() needs leverages, which are not computed when the effects "
                f"besides the largest have over {DIRECT_LEVELS:,} levels. Use predict()."
            )
        (x,) = absorber.residualize(x)
        variance[complete] = scale * (absorber.leverage() / weights)[rows]
    elif panel.x.intercept:
        x = np.column_stack([np.ones(len(x)), x])
    variance[complete] += np.einsum("ij,ij->i", x[rows] @ cov, x[rows])
    return variance
