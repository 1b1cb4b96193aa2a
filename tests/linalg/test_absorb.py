"""Absorbing effects, with slopes of their own too, against dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_panelte.linalg import absorb
from statsmodels_panelte.linalg.groups import Groups


def dummies(effect):
    table = np.eye(effect.size)[effect.codes]
    slopes = [] if effect.slopes is None else effect.slopes.T
    return np.hstack([table, *(table * column[:, None] for column in slopes)])


def effects_with_slopes(rng, where):
    units = Groups.of(np.sort(np.r_[rng.integers(25, size=200), 25, 26, 26]))
    years = Groups.of(rng.integers(6, size=203))
    year = 2000.0 + years.codes
    if "unit" in where:
        units.slopes = np.column_stack([year, (year - 2000) ** 2])
    if "year" in where:
        years.slopes = rng.normal(size=(203, 1))
    return [years, units]


@pytest.mark.parametrize("where", ["", "unit", "year", "unit year"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_projection_is_that_on_dummies(where, weighted):
    rng = np.random.default_rng(0)
    effects = effects_with_slopes(rng, where)
    y, weights = rng.normal(size=203), rng.uniform(0.5, 2, 203) if weighted else None
    root = np.sqrt(weights if weighted else np.ones(203))
    design = np.hstack([dummies(effect) for effect in effects])
    basis, values, _ = np.linalg.svd(design * root[:, None], full_matrices=False)
    basis = basis[:, values > 1e-9]
    fitted = basis @ (basis.T @ (y * root)) / root

    absorber = absorb.Absorber(effects, weights)
    assert absorber.rank == basis.shape[1]
    assert_allclose(absorber.residualize(y)[0], y - fitted, atol=1e-8)
    assert_allclose(absorber.leverage(), (basis**2).sum(axis=1), atol=1e-8)
    stacked = np.concatenate([part.T.ravel() for part in absorber.coefficients(y)])
    assert_allclose(design @ stacked, fitted, atol=1e-7)


@pytest.mark.parametrize("where", ["", "unit", "unit year"])
def test_iterating_gives_what_factoring_does(where, monkeypatch):
    rng = np.random.default_rng(1)
    effects, y = effects_with_slopes(rng, where), rng.normal(size=(203, 3))
    (direct,) = absorb.Absorber(effects).residualize(y)
    monkeypatch.setattr(absorb, "DIRECT_LEVELS", 0)
    assert_allclose(absorb.Absorber(effects).residualize(y)[0], direct, atol=1e-9)


@pytest.mark.parametrize("weighted", [False, True])
def test_iterating_is_not_led_astray_by_a_large_mean(weighted, monkeypatch):
    rng = np.random.default_rng(2)
    workers = np.repeat(np.arange(2_000), 6)
    spells = np.cumsum((rng.random(12_000) < 0.02) | (np.arange(12_000) % 6 == 0))
    firms = workers % 20 * 10 + rng.integers(10, size=spells[-1] + 1)[spells]
    effects = [Groups.of(workers), Groups.of(firms)]
    weights = rng.lognormal(size=12_000) if weighted else None
    y = rng.normal(size=12_000) + np.sin(firms)
    (direct,) = absorb.Absorber(effects, weights).residualize(y)
    monkeypatch.setattr(absorb, "DIRECT_LEVELS", 0)
    (shifted,) = absorb.Absorber(effects, weights).residualize(y + 1e6)
    assert_allclose(shifted, direct, rtol=0, atol=1e-8)


@pytest.mark.parametrize("moving", [0, 0.02, 0.5])
def test_iterating_counts_the_connected_sets(moving, monkeypatch):
    rng = np.random.default_rng(3)
    workers = np.repeat(np.arange(150), 4)
    spells = np.cumsum((rng.random(600) < moving) | (np.arange(600) % 4 == 0))
    firms = workers % 3 * 10 + rng.integers(10, size=spells[-1] + 1)[spells]
    effects, y = [Groups.of(workers), Groups.of(firms)], rng.normal(size=600)
    design = np.hstack([dummies(effect) for effect in effects])
    coefficients, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-10)
    monkeypatch.setattr(absorb, "DIRECT_LEVELS", 0)
    absorber = absorb.Absorber(effects)
    assert absorber.rank == rank
    assert_allclose(absorber.residualize(y)[0], y - design @ coefficients, atol=1e-10)
