"""A slow, literal difference in differences, and panels to try it on."""

import numpy as np
import pandas as pd
import statsmodels.api as sm


def staggered(seed=0, units=150, periods=7, gaps=0.0, rows=1):
    """Draw cohorts that differ in two covariates, with weights that vary by row."""
    rng = np.random.default_rng(seed)
    trait = rng.normal(size=units)
    first = np.array([0, 0, 3, 4, 6])[
        (trait + 3 * rng.random(units) + 0.7).astype(int).clip(0, 4)
    ]
    first = np.where(rng.random(units) < 0.6, rng.choice([0, 0, 3, 4, 6], units), first)
    unit, t = np.divmod(np.arange(units * periods).repeat(rows), periods)
    frame = pd.DataFrame({"id": unit, "t": t + 1, "g": first[unit]})
    frame["d"] = ((frame.g > 0) & (frame.t >= frame.g)).astype(int)
    frame["x"] = trait[unit] + rng.normal(size=len(frame))
    frame["z"] = rng.normal(size=len(frame))
    frame["w"] = rng.uniform(0.5, 3, len(frame))
    frame["region"], frame["young"] = unit % 2, (rng.random(units) < 0.5)[unit] * 1
    frame["y"] = (
        trait[unit] * (1 + 0.3 * t) + frame.d * (1 + 0.2 * frame.g + 0.1 * t)
    ) + rng.normal(size=len(frame))
    return frame[rng.random(len(frame)) >= gaps].reset_index(drop=True)


def _mean(values, weights):
    return np.average(values, weights=weights)


def _predicted(y, x, weights):
    root = np.sqrt(weights)
    return x @ np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0]


def compare(rows, treated, covariates, estimator):
    """Sant'Anna and Zhao's estimators, for changes or, with `later`, for cross-sections."""
    y, w, d = rows.y.to_numpy(), rows.w.to_numpy(), np.asarray(treated)
    x = np.column_stack([np.ones(len(rows)), rows[covariates].to_numpy()])
    logit = sm.GLM(d * 1.0, x, sm.families.Binomial(), var_weights=w)
    odds = np.exp(x @ logit.fit(tol=1e-13).params) if covariates else 1
    on_treated, by_odds = w * d, w * ~d * odds
    if "later" not in rows:
        m = 0 if estimator == "ipw" else _predicted(y, x, w * ~d)
        return _mean(y - m, on_treated) - (estimator != "reg") * _mean(y - m, by_odds)
    gaps = []
    for s in (rows.later.to_numpy(), ~rows.later.to_numpy()):
        m0, m1 = _predicted(y, x, w * ~d * s), _predicted(y, x, w * d * s)
        gaps.append(
            {
                "reg": _mean(y, on_treated * s) - _mean(m0, on_treated),
                "ipw": _mean(y, on_treated * s) - _mean(y, by_odds * s),
                "dr": _mean(y - m0, on_treated * s)
                - _mean(y - m0, by_odds * s)
                + _mean(m1 - m0, on_treated)
                - _mean(m1 - m0, on_treated * s),
            }[estimator]
        )
    return gaps[0] - gaps[1]


def _triple(rows, g, covariates, estimator):
    def against(other):
        own = rows[target | other]
        return compare(own, target[target | other], covariates, estimator)

    target, young = (rows.g == g) & (rows.young == 1), rows.young == 1
    cohorts = rows[rows.g != g].groupby("g").w.sum()
    others = [
        against((rows.g == c) & young) - against((rows.g == c) & ~young)
        for c in cohorts.index
    ]
    return against((rows.g == g) & ~young) + _mean(others, cohorts)


def cells(
    frame,
    covariates=(),
    estimator="dr",
    controls="not_yet",
    anticipation=0,
    panel=True,
    eligible=None,
    strata=False,
):
    """List every ATT(g, t), with the weight of its treated units."""
    found, covariates = [], list(covariates)
    for _, part in frame.groupby(frame.region * strata):
        for g in sorted(set(part.g) - {0}):
            base = g - 1 - anticipation
            for t in sorted(set(part.t) - {base}):
                waiting = (
                    (part.g - anticipation > t) & (part.g > g) & (controls != "never")
                )
                own = part[(part.g == g) | (part.g == 0) | waiting]
                if panel:
                    before, after = (own[own.t == s].set_index("id") for s in (base, t))
                    before, after = before.align(after, "inner", axis=0)
                    rows = (before if t > base else after).assign(
                        y=after.y - before.y, w=before.w
                    )
                    weighed = rows
                else:
                    rows, weighed = own[own.t.isin([base, t])], part
                    rows = rows.assign(later=rows.t == t).reset_index()
                weighed = weighed[weighed.g == g]
                if weighed.empty:
                    continue
                if eligible:
                    effect, mass = (
                        _triple(rows, g, covariates, estimator),
                        weighed.w @ weighed.young,
                    )
                else:
                    effect, mass = (
                        compare(rows, rows.g == g, covariates, estimator),
                        weighed.w.sum(),
                    )
                found.append((g, t, t - g, effect, mass))
    return pd.DataFrame(
        found, columns=["cohort", "calendar", "event", "effect", "mass"]
    )


def means(table, by):
    """Average the cells by one or two columns."""
    totals = (
        table.assign(total=table.effect * table.mass)
        .groupby(by)[["total", "mass"]]
        .sum()
    )
    return (totals.total / totals.mass).to_numpy()


def dose_effects(frame, leads):
    """De Chaisemartin and D'Haultfoeuille's effects, one row for each switcher and horizon."""
    y, d, w = (frame.pivot(index="id", columns="t", values=c).to_numpy() for c in "ydw")
    change = d - d[:, :1]
    first = np.where((change != 0).any(axis=1), (change != 0).argmax(axis=1), 10**6)
    found = []
    for i in np.flatnonzero(first < 10**6):
        base = first[i] - 1
        for t in range(first[i], min(first[i] + leads + 1, y.shape[1])):
            path, controls = change[i, : t + 1], (d[:, 0] == d[i, 0]) & (first > t)
            if controls.any() and not (path.max() > 0 > path.min()):
                trend = _mean((y[:, t] - y[:, base])[controls], w[controls, base])
                effect = np.sign(path[first[i]]) * (y[i, t] - y[i, base] - trend)
                terms = w[i, base] * np.array(
                    [effect, 1, abs(path[-1]), abs(path).sum()]
                )
                found.append((t - first[i], *terms))
    return pd.DataFrame(
        found, columns=["event", "total", "mass", "current", "cumulated"]
    )


def doses(seed=0, units=120, periods=7):
    """Draw doses of 0, 1 and 2 that rise, fall and return."""
    rng = np.random.default_rng(seed)
    d = np.repeat(rng.integers(3, size=(units, 1)), periods, axis=1)
    for t in range(1, periods):
        d[:, t] = np.where(
            rng.random(units) < 0.25, rng.integers(3, size=units), d[:, t - 1]
        )
    frame = staggered(seed, units, periods).assign(d=d.ravel())
    return frame.assign(y=frame.z + frame.d * (1 + frame.young) + frame.t)
