"""Recovering the absorbed effects, and predicting from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.results import PanelResults
from ..columns.ids import Factor
from ..linalg.absorb import Absorber
from ..support.errors import PanelDataError, counted, listing, show, warn
from ..support.types import Array


def recover_effects(effects: Sequence[Factor], total: Array) -> list[Array]:
    """Split each row's sum of effects by effect; all but the first start at zero."""
    parts = Absorber(effects).coefficients(total)
    for part in parts[1:]:
        parts[0] += part[0]
        part -= part[0].copy()
    return parts


class AbsorbedResults(PanelResults):
    """What the linear and the binary regression share."""

    def _index(self) -> Array:
        """Return the linear predictor in the rows used."""
        return self._details["index"]

    def _effect_factors(self) -> list[Factor]:
        return [self._estimate.on_scores(effect) for effect in self._panel.effects]

    def _slopes_times(self, x: Array, names: list[str]) -> Array:
        return x @ self.params.reindex(names, fill_value=0.0).to_numpy()

    def fixed_effects(self) -> dict[str, pd.Series]:
        """Return the estimated effects.

        Returns
        -------
        dict of Series
            By the name of each effect. The first effect carries the level, and
            each other one is zero at its first label. Where the data fall into
            disconnected sets, effects compare only within a set.
        """
        effects, x, rows = (
            self._effect_factors(),
            self._panel.x,
            self._estimate.score_rows,
        )
        if not effects:
            return {}
        fitted = self._slopes_times(x.values, x.names)
        parts = recover_effects(
            effects, self._index() - (fitted if rows is None else fitted[rows])
        )
        return {
            effect.name: pd.Series(part, effect.levels, name=effect.name)
            for effect, part in zip(effects, parts, strict=True)
        }

    def _predicted_index(self, exog: Any) -> pd.Series:
        """Return the linear predictor on the fitted rows, or on a new frame."""
        if exog is None:
            return self._on_sample(
                self._index(), "predicted", self._estimate.score_rows
            )
        if isinstance(exog, np.ndarray | list):
            raise PanelDataError(
                f"predict() needs a frame with the columns of {self.model.formula!r}; got an "
                "array. Name its columns, and add the ids."
            )
        source = self.model._source.with_frame(exog)
        names = self.model._columns
        index = self._slopes_times(source.design(self._recipe), names)
        index += self.params.drop(names, errors="ignore").sum()  # the intercept
        places = []
        fitted = self.fixed_effects() if source.formula.effects else {}
        for key, values in zip(source.formula.effects, fitted.values(), strict=True):
            ids = source.factor(key)
            known = values.index.get_indexer(ids.levels)
            if (known < 0).any():
                warn(
                    f"{ids.name!r} has {counted((known < 0).sum(), 'label')} without an "
                    f"estimated effect, such as {show(ids.levels[known < 0][0])}. "
                    "Their rows are predicted as NaN."
                )
            places.append(np.append(known, -1)[ids.codes])
            index += np.append(values, np.nan)[places[-1]]
        if len(places) > 1:
            self._require_connected(places)
        return pd.Series(index, source.frame.index, name="predicted")

    def _require_connected(self, places: list[Array]) -> None:
        """Refuse combinations of levels whose sum of effects the data do not fix.

        Any effects give row sums that `recover_effects` splits in its own way.
        Both splits agree on exactly the combinations that are identified.
        """
        effects, rng = self._effect_factors(), np.random.default_rng(0)
        drawn = [rng.standard_normal(effect.size) for effect in effects]
        total = np.sum(
            [e.expand(d) for e, d in zip(effects, drawn, strict=True)], axis=0
        )
        split = recover_effects(effects, total)
        gaps = [
            np.append(a - b, np.nan)[p]
            for a, b, p in zip(drawn, split, places, strict=True)
        ]
        if (loose := np.abs(np.sum(gaps, axis=0)) > 1e-5).any():
            labels = [
                e.levels[p[loose.argmax()]]
                for e, p in zip(effects, places, strict=True)
            ]
            raise PanelDataError(
                f"The fitted data do not connect the levels {listing(labels)}, so "
                "their sum of effects is unknown. Leave those rows out of the prediction."
            )
