"""What every model and result offers."""

import csv
import inspect
import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary2 import summary_col

import statsmodels_panelte as pte
from tests.contract.cases import CASES
from tests.panels import RAW, flat, quiet


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)


def test_every_model_has_a_case():
    exported = (getattr(pte, name) for name in pte.__all__)
    models = {
        item for item in exported if inspect.isclass(item) and issubclass(item, Model)
    }
    assert models == {case.model for case in CASES}


@pytest.mark.usefixtures("engine")
def test_the_statsmodels_interface(case, frame):
    res = case.fit(frame)
    names, cov = list(res.params.index), res.cov_params()
    assert isinstance(res, LikelihoodModelResults)
    assert (
        res.model.exog_names == names == list(cov.index) == list(res.conf_int().index)
    )
    assert_allclose(res.bse, np.sqrt(np.diag(cov)))
    first, last = names[0], names[-1]
    assert res.t_test(f"{last} = 0").pvalue == pytest.approx(res.pvalues[last])
    assert res.t_test(f"{first} = -1").tvalue.item() == pytest.approx(
        (res.params[first] + 1) / res.bse[first]
    )
    pair = list(dict.fromkeys([first, last]))
    wald = res.wald_test(" = ".join([*pair, "0"]), use_f=False)
    assert wald.statistic == pytest.approx(
        res.params[pair] @ np.linalg.solve(cov.loc[pair, pair], res.params[pair])
    )
    assert len(res.wald_test_terms().table) == len(names)
    assert first in summary_col([res, res], stars=True).as_text()
    assert list(res.summary2().tables[1].index) == names
    with pytest.raises(pte.PanelDataError, match="The parameters are"):
        res.t_test("nothing = 0")


def test_effects_influence_and_sample(case, frame):
    lacking = case.may_lack(frame) & (frame.index % 50 == 0)
    holes = frame.assign(x=frame.x.mask(lacking)).set_axis(frame.index[::-1] * 2)
    res = case.fit(holes, fit={"cov_kwds": RAW})
    table = res.effects(alpha=0.1)
    assert list(table) == ["estimate", "std_err", "pvalue", "ci_low", "ci_high"]
    stock = pd.concat([res.params, res.bse, res.pvalues, res.conf_int(0.1)], axis=1)
    assert_allclose(table, stock.loc[table.index])
    assert_allclose(res.influence.T @ res.influence, res.cov_params(), atol=1e-12)
    assert res.influence.index.isin(frame.unit).all()
    assert res.sample.index.equals(holes.index)
    assert res.sample.sum() == res.nobs == len(frame) - sum(res.dropped.values())
    assert not res.sample[holes.x.isna()].any()


def test_the_summary_says_what_and_for_whom(res):
    text = res.summary().as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert " ".join(res.estimand.split()) in flat(text)
    for label in (
        "Units (unit)",
        "Periods (time)",
        "Movers",
        "Rows dropped",
        "Assumptions:",
        "clustered by unit",
    ):
        assert label in flat(text)
    assert "<table" in res._repr_html_()
    assert res._estimate.about.label != type(res._estimate.about).label


def test_users_text_stays_text(case, frame):
    odd = {
        "y": "$x$ \\frac{",
        "b": "$b$ \\frac{",
        "d": "=1+1 <b>a_b & 5%" + " long" * 12,
        "unit": "<b>u",
        "time": "$t_{$",
    }
    res = case.fit(
        frame.rename(columns=odd), names={k: f"`{v}`" for k, v in odd.items()}
    )
    for summary in (res.summary(), res.summary2()):
        assert "<b>" not in summary.as_html()
        assert "&lt;b&gt;a_b &amp; 5%" in summary.as_html()
        assert r"a\_b \& 5\%" in summary.as_latex()
        assert r"\frac" not in summary.as_latex()
    assert max(map(len, res.summary().as_text().splitlines())) <= 80
    cells = [
        cell for row in csv.reader(io.StringIO(res.summary().as_csv())) for cell in row
    ]
    assert not any(cell.startswith("=") for cell in cells)
    res.plot().canvas.draw()  # unescaped, these labels are invalid mathematics


def test_plots_take_axes_and_leave_no_state(res):
    before = dict(mpl.rcParams)
    figure, ax = plt.subplots()
    assert res.plot(ax=ax) is figure
    assert ax.has_data()
    assert ax.get_xlabel()
    assert plt.get_fignums() == [figure.number]
    assert dict(mpl.rcParams) == before


def test_the_array_constructor_agrees(case, frame, res):
    with quiet():
        other = case.by_arrays(frame).fit()
    pd.testing.assert_series_equal(other.params, res.params)
    pd.testing.assert_series_equal(other.bse, res.bse)


def test_plain_arrays_and_a_constant(frame):
    exog = np.column_stack([np.ones(len(frame)), frame.d, frame.x])
    res = pte.FixedEffects(
        frame.y.to_numpy(),
        exog,
        unit=list(frame.unit),
        effects=["unit", frame.time.to_numpy()],
    ).fit()
    assert_allclose(res.params, pte.fe("y ~ d + x | unit + time", frame).fit().params)
    assert_allclose(res.model.endog, frame.y)


def test_other_covariances_keep_the_estimate(res):
    with quiet():
        by_region = res.get_robustcov_results("cluster", groups="region", **RAW)
    sums = res.influence.groupby(res.influence.index // 2).sum()
    pd.testing.assert_series_equal(by_region.params, res.params)
    assert_allclose(by_region.cov_params(), sums.T @ sums, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "kwds"), [("bootstrap", {"reps": 99}), ("cluster-crv3", {})]
)
def test_resampled_errors_are_near_the_sandwich(res, kind, kwds):
    with quiet():
        other = res.get_robustcov_results(kind, **kwds)
    assert_allclose(other.effects().std_err, res.effects().std_err, rtol=0.35)
    assert kind in flat(other.summary())


@pytest.mark.slow
def test_the_bootstrap_ignores_row_order_and_workers(case, frame):
    def draws(data, **kwds):
        return case.fit(
            data, fit={"cov_type": "bootstrap", "cov_kwds": {"reps": 4, **kwds}}
        ).bootstrap_draws

    assert_allclose(
        draws(frame.sample(frac=1, random_state=0), n_jobs=2), draws(frame), rtol=1e-7
    )
    assert not np.allclose(draws(frame, rng=1), draws(frame))


def test_unknown_options_are_refused(case, frame):
    with pytest.raises(pte.PanelDataError, match="'wieghts'. Did you mean 'weights'"):
        case.make(frame, wieghts="w")
    with pytest.raises(TypeError, match="Did you mean 'cov_type'"):
        case.make(frame).fit(covtype="HC1")


def test_public_names_are_documented(res):
    for owner in (type(res), type(res.model)):
        for cls in owner.__mro__:
            if cls.__module__.startswith(pte.__name__):
                public = [
                    item for name, item in vars(cls).items() if not name.startswith("_")
                ]
                assert all(inspect.getdoc(item) for item in public)
    assert "formula : str" in type(res.model).from_formula.__doc__


def test_cluster_is_short_for_groups(case, frame):
    short = case.fit(frame, fit={"cluster": "region"})
    long = case.fit(frame, fit={"cov_kwds": {"groups": "region"}})
    pd.testing.assert_series_equal(short.bse, long.bse)
    assert not np.allclose(short.bse, case.fit(frame).bse)
    with pytest.raises(pte.PanelDataError, match="both were given"):
        case.fit(frame, fit={"cluster": "region", "cov_kwds": {"groups": "region"}})


def test_the_keywords_of_a_statsmodels_user_are_accepted(case, frame):
    res, plain = case.fit(frame, fit={"disp": 0, "maxiter": 200}), case.fit(frame)
    pd.testing.assert_series_equal(res.params, plain.params)
    slim = str(res.summary(slim=True))
    assert f"{res.nobs:,}" in slim
    assert res.params.index[0] in slim
    assert "Estimand" not in slim
    with pytest.raises(pte.PanelDataError, match="wald_test"):
        res.compare_f_test(plain)
