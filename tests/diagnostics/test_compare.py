"""Fits side by side, and the differences between them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import statsmodels_panelte as pte
from tests.panels import flat, quiet

TWO = "lwage ~ union | nr + year"


@pytest.mark.parametrize("groups", ["nr", "team"])
def test_overlapping_samples_equal_one_stacked_regression(wagepan, groups):
    data = wagepan.assign(team=wagepan.nr // 100)
    first, second = data[data.nr < 8000], data[(data.nr > 3000) & (data.year > 1981)]
    fits = {
        name: pte.fe(
            "lwage ~ union", rows.sample(frac=1, random_state=0), unit="nr"
        ).fit(cov_kwds={"groups": groups})
        for name, rows in {"a": first, "b": second}.items()
    }
    stacked = pd.concat([first.assign(a=1), second.assign(a=0)])
    joint = smf.ols("lwage ~ union * a", stacked).fit(
        cov_type="cluster",
        cov_kwds={"groups": stacked[groups], "use_correction": False},
    )
    levers = ((f.union - f.union.mean()) ** 2 for f in (first, second))
    parts = (lever.groupby(data[groups]).sum() for lever in levers)
    treated = (f[groups][f.union == 1].nunique() for f in (first, second))
    size = min(*treated, *(part.sum() ** 2 / (part**2).sum() for part in parts))
    row = pte.compare(fits).differences().loc[("a", "b")]
    assert row.estimate == pytest.approx(joint.params["union:a"])
    assert row.std_err == pytest.approx(
        joint.bse["union:a"] * np.sqrt(size / (size - 1))
    )


def test_a_difference_allows_for_few_treated_units():
    unit, time = np.indices((30, 4)).reshape(2, -1)
    a, b = np.random.default_rng(0).normal(size=(2, len(unit))) * (unit < 3)
    data = pd.DataFrame({"unit": unit, "time": time, "a": a, "b": b, "gap": a - b})
    data["d"] = (unit < 3) & (time > 1)
    fits = {y: pte.wfe(f"{y} ~ d | unit + time", data).fit() for y in ("a", "b", "gap")}
    expected = fits.pop("gap").effects().iloc[0]
    row = pte.compare(fits).differences().iloc[0]
    assert row[expected.index].tolist() == pytest.approx(expected.tolist())
    with quiet():
        fits["one"] = pte.fe(
            "I(a + unit * time) ~ d | unit + time", data[unit > 1]
        ).fit()
    with pytest.warns(pte.PanelWarning, match="'one' rests on a single cluster"):
        pte.compare(fits).differences()


def test_which_effect_is_compared(wagepan):
    fe = pte.fe(TWO, wagepan).fit()
    did = pte.wfe(TWO, wagepan, lags=2, leads=1, placebo=True).fit()
    with quiet():
        hfe = pte.hfe("lwage ~ union + married | nr + year | educ", wagepan).fit()
    both = pte.compare({"DiD": did, "FE": fe, "HFE": hfe})
    table = both.differences()
    assert list(table.index) == [("DiD", "FE"), ("DiD", "HFE"), ("FE", "HFE")]
    assert table.first_effect.iloc[0] == "union[0]"
    assert table.second_effect.iloc[2] == "average of ATE[1980] to ATE[1987]"
    assert table.estimate.iloc[2] == pytest.approx(
        fe.params["union"] - hfe.effects().estimate.mean()
    )
    chosen = both.differences({"DiD": "union[1]"}).estimate.iloc[0]
    assert chosen == pytest.approx(did.params["union[1]"] - fe.params["union"])
    with pytest.raises(pte.PanelDataError, match="no parameter 'union'"):
        both.differences({"DiD": "union"})


def test_placebos_are_marked_and_switchers_counted(castle):
    formula = "l_homicide ~ post | sid + year"
    with quiet():
        did = pte.wfe(formula, castle, leads="all", controls="not_yet", placebo=2).fit()
    both = pte.compare({"the event study": did, "FE": pte.fe(formula, castle).fit()})
    assert both.table.estimand.tolist() == ["placebo", *["ATT"] * 5, "weighted"]
    assert both.table.movers.tolist() == [21, 21, 20, 18, 14, 1, 21]
    assert "post[-2] placebo switchers 50 (21)" in flat(both.summary())
    ticks = both.plot(kind="effects").axes[0].get_yticklabels()
    assert ticks[0].get_text().endswith("post[-2] (placebo)")


def test_one_estimator_twice_differs_by_zero(wagepan):
    fits = {
        name: getattr(pte, name)("lwage ~ union | nr", wagepan).fit()
        for name in ("wfe", "crc")
    }
    row = pte.compare(fits).differences().iloc[0]
    assert (row.estimate, row.std_err, row.pvalue) == (
        0,
        pytest.approx(0, abs=1e-12),
        1,
    )


def test_the_table_and_the_plot(wagepan):
    both = pte.compare(
        {
            "<b>$x_$": pte.fe(TWO, wagepan).fit(),
            "DiD": pte.wfe(TWO, wagepan, leads=1).fit(),
        }
    )
    assert "DiD: union[1] ATT switchers" in flat(both.summary())
    assert both.table.units.iloc[0] == 545
    assert max(map(len, repr(both).splitlines())) <= 80
    assert "<b>" not in both._repr_html_()
    assert r"\$x\_\$" in both.summary().as_latex()
    figure = both.plot()
    figure.canvas.draw()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()][1:] == [
        "DiD: union[0]",
        "DiD: union[1]",
    ]


def test_fits_that_cannot_be_aligned(wagepan):
    fit = pte.fe(TWO, wagepan).fit()
    for other, message in [
        (pte.fe("lwage ~ union", wagepan), "no units"),
        (pte.fe("lwage ~ union | hours", wagepan), "different units"),
        (pte.fe(TWO, wagepan.astype({"nr": str})), "one type"),
    ]:
        with quiet(), pytest.raises(pte.PanelDataError, match=message):
            pte.compare({"a": fit, "b": other.fit()}).differences()
    with pytest.raises(pte.PanelDataError, match=r"\.fit\(\)"):
        pte.compare({"a": fit.model})


def test_the_effect_of_leaving_has_the_other_sign(wagepan):
    fits = {
        "in": pte.wfe(TWO, wagepan).fit(),
        "out": pte.wfe(TWO, wagepan, estimand="art").fit(),
    }
    with pytest.warns(pte.PanelWarning, match="reverse its sign"):
        pte.compare(fits).differences()
    row = pte.compare(fits).differences({"out": {"union": -1}}).iloc[0]
    assert row.estimate == pytest.approx(
        fits["in"].params["union"] + fits["out"].params["union"]
    )
    assert row.second_effect == "-1 * union"


def test_the_summary_says_once_which_label_is_treated(wagepan):
    labelled = wagepan.assign(union=wagepan.union.map({1: "1. Yes", 0: "2. No"}))
    formula = "lwage ~ union | nr + year"
    fits = {m.__self__.__name__: m(formula, labelled).fit() for m in (pte.fe, pte.wfe)}
    assert flat(pte.compare(fits).summary()).count("1. Yes") == 1
