"""Balancing scores: the means, the mixture and the selection."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_panelte as pte

simulate = pte.simulate.arkhangelsky_imbens
FORMULA = "y ~ d + x | unit"


@pytest.mark.filterwarnings("ignore:With the products of scores")
def test_scores_are_means_over_complete_rows():
    frame = simulate(100, 5)
    frame.loc[::7, "y"] = np.nan
    scores = pte.gme(f"{FORMULA} | d:x", frame).fit().balancing_scores
    groups = frame.dropna().eval("dx = d * x").groupby("unit")
    expected = groups[["d", "x", "dx"]].mean().assign(n=groups.size())
    assert list(scores) == ["mean(d)", "mean(x)", "mean(d:x)", "group size"]
    assert_allclose(scores, expected.query("0 < d < 1"), atol=1e-14)


def test_constant_and_collinear_scores_go_quietly():
    frame = simulate(100, 5)
    frame["within"] = frame.x - frame.groupby("unit").x.transform("mean")
    res = pte.gme("y ~ d + within | unit + time | I(2 * d)", frame).fit()
    assert list(res.balancing_scores) == ["mean(d)"]


@pytest.mark.filterwarnings("ignore:.*not linear in")
def test_the_mixture_finds_the_true_posterior():
    frame = simulate(3000, design="types")
    res = pte.gme(FORMULA, frame, balancing="mixture").fit()

    def log_density(b):
        treated = stats.bernoulli.logpmf(frame.d, special.expit(0.5 * b))
        return treated + stats.norm.logpdf(frame.x, b * frame.d)

    frame["ratio"] = log_density(1) - log_density(-1)
    posterior = special.expit(frame.groupby("unit").ratio.sum())
    found = res.balancing_scores["P(type 2)"]
    assert np.abs(found - posterior[found.index]).mean() < 0.01
    assert abs(res.params["d"] - 1) < 3 * res.bse["d"]
    assert pte.gme(FORMULA, frame).fit().params["d"] > 1.8


def test_the_mixture_takes_doses_dummies_and_more_types(wagepan):
    formula = "lwage ~ hours + married + educ | nr"
    res = pte.gme(formula, wagepan, balancing="mixture", n_types=3).fit()
    types = res.balancing_scores[["P(type 2)", "P(type 3)"]]
    assert types.sum(axis=1).between(0, 1 + 1e-12).all()
    assert (types.mean() > 0.05).all()


def test_selection_keeps_what_differs_between_groups():
    frame = simulate(1000, design="slopes")
    frame["z"] = np.random.default_rng(1).standard_normal(len(frame))
    res = pte.gme("y ~ d + x + z | unit | d:x + d:z", frame, balancing="select").fit()
    assert list(res.balancing_scores) == ["mean(d)", "mean(x)", "mean(d:x)"]
    assert abs(res.params["d"] - 1) < 3 * res.bse["d"]


def test_selection_proposes_products_and_squares():
    frame = simulate(600)
    frame["x"] *= 1 + 2 * (frame.unit % 2)
    res = pte.gme(FORMULA, frame, balancing="select").fit()
    assert "mean(x^2)" in res.balancing_scores


def test_selection_keeps_the_cause_of_a_needed_covariate():
    """The covariate z is alike in all groups, but x - z is what reveals a group."""
    frame = simulate(600)
    frame["z"] = np.random.default_rng(1).standard_normal(len(frame))
    frame["x"] += 2 * frame.z
    res = pte.gme("y ~ d + z + x | unit | d:z", frame, balancing="select").fit()
    assert {"mean(x)", "mean(z)"} <= set(res.balancing_scores)


@pytest.mark.parametrize("balancing", ["means", "mixture", "select"])
@pytest.mark.filterwarnings("ignore:.*not linear in")
@pytest.mark.filterwarnings("ignore:The 2 types do not capture")
def test_row_order_does_not_matter(balancing):
    frame = simulate(150, 6, design="types").sample(frac=0.9, random_state=0)
    first, second = (
        pte.gme(FORMULA, rows, balancing=balancing).fit()
        for rows in (frame, frame.sort_index())
    )
    assert_allclose(first.effects(), second.effects(), rtol=1e-8)
