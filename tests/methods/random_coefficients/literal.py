"""A simulated panel, and the paper's equations written out one unit at a time."""

import numpy as np
import pandas as pd

RAW = {"use_correction": False}


def panel(n, periods, keep=1.0, seed=0):
    rng = np.random.default_rng(seed)
    unit, time = np.indices((n, periods)).reshape(2, -1)
    a, (x, v, z, u) = rng.normal(size=n)[unit], rng.normal(size=(4, len(unit)))
    x += a
    y = a + (1 + a / 2) * x - v + z / 2 + 0.3 * time + u / 2
    columns = {"unit": unit, "time": time, "y": y, "x": x, "v": v, "z": z}
    frame = pd.DataFrame(columns).assign(w=1 + unit % 3, group=unit % 25)
    return frame[rng.random(len(frame)) < keep]


def matrices(frame, terms, shifts, common=()):
    """Yield each unit's Y, X, W, periods and weight."""
    later = np.unique(frame.time)[1:]
    for _, rows in frame.groupby("unit"):
        x = np.column_stack([np.ones(len(rows)), rows[terms]])
        dummies = rows.time.to_numpy()[:, None] == later
        width = {None: 0, "intercept": 1, "slopes": x.shape[1]}[shifts]
        w = np.hstack([*(dummies * x[:, [j]] for j in range(width)), rows[[*common]]])
        if len(rows) >= x.shape[1]:
            yield rows.y.to_numpy(), x, w, rows.time.to_numpy(), rows.w.iloc[0]


def solve_iv(systems):
    """Solve sum w Z'(y - R theta) = 0; return theta and its sandwich."""
    bread = np.linalg.inv(sum(w * z.T @ r for y, r, z, w in systems))
    theta = bread @ sum(w * z.T @ y for y, r, z, w in systems)
    scores = np.array([w * z.T @ (y - r @ theta) for y, r, z, w in systems])
    return theta, bread @ scores.T @ scores @ bread.T


def section_5_3(y, x, w, h, local):
    """Return a unit's Y, regressors and instruments, for (beta^M, delta, beta^S)."""
    d, eye = np.linalg.det(x), np.eye(len(x))
    adj, stay = d * np.linalg.inv(x), abs(d) <= h
    own = (stay * d * eye)[:, : len(x) * local]
    regressors = np.hstack([~stay * d * eye, adj @ w, own])
    return adj @ y, regressors, np.hstack([~stay / d * eye, stay * adj @ w, own])
