"""Warnings and refusals about standard errors, each with its cure followed."""

import re

import joblib
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import quiet, random_panel, warned

CASTLE = "l_homicide ~ post | sid + year"
FORMULA = "y ~ d + x | unit + time"


@pytest.fixture(scope="module")
def frame():
    return random_panel(0, units=44, periods=8)


def law(castle, states):
    treated = castle.sid.isin(castle.sid.unique()[:states])
    return castle.assign(post=1 * (treated & (castle.year > 2005)))


def test_unequal_weights_make_fifty_clusters_few(castle):
    pte.fe(CASTLE, castle).fit()
    model = pte.fe(CASTLE, castle, weights="popwt")
    with warned("50 clusters give about . effective.*Use cov_type='cluster-crv2'"):
        model.fit()
    assert model.fit("cluster-crv2").df_inference["post"] < 10


@pytest.mark.parametrize("states", [2, 3, 5])
def test_few_treated_clusters_are_sent_to_crv2(castle, states):
    model = pte.fe(CASTLE, law(castle, states))
    with warned(f"rests on {states} of.*Use cov_type='cluster-crv2'"):
        model.fit()
    assert model.fit("cluster-crv2").df_inference["post"] < states + 1


def test_one_treated_cluster_is_sent_to_placebos(castle):
    model = pte.fe(CASTLE, law(castle, 1))
    for kind in ("cluster", "cluster-crv2"):
        with warned("rests on 1 of.*Use placebo_pvalues"):
            res = model.fit(kind)
        assert (res.placebo_pvalues() * 50).round(9).item() in range(1, 51)
    with pytest.raises(pte.IdentificationError, match="Use placebo_pvalues"):
        model.fit("cluster-crv3")


def test_one_control_cluster_is_sent_to_placebos(castle):
    data = castle.assign(post=(castle.sid != 1) & (castle.year > 2005))
    with warned("rests on 1 of.*Use placebo_pvalues"):
        res = pte.fe(CASTLE, data).fit()
    assert (res.placebo_pvalues() * 50).round(9).item() in range(1, 51)


@pytest.mark.parametrize("kwds", [{}, {"use_correction": False}])
def test_two_units_give_a_matching_design_no_error(castle, kwds):
    with pytest.raises(pte.IdentificationError, match="no degrees of freedom"):
        pte.wfe(CASTLE, castle[castle.sid.isin([1, 4])]).fit(cov_kwds=kwds)


def test_placebos_are_not_named_where_they_fail(castle):
    data = law(castle, 1)
    with warned("rests on 1 of.*more treated clusters"):
        pte.fe("l_homicide ~ post + post:poverty | sid + year", data).fit()
    with warned("rests on 1 of.*more treated clusters"):
        pte.feglm("I(homicide > 7.5) ~ post", data, unit="sid", time="year").fit()


def test_a_horizon_with_one_treated_cluster_is_named(castle):
    model = pte.fe("l_homicide ~ event(post, -5, 4) | sid + year", castle)
    for kind in ("cluster", "cluster-crv2"):
        with warned(r"the effect 'post\[4\]' rests on 1 of"):
            res = model.fit(kind)
    assert res.placebo_pvalues(99).between(0.01, 1).all()


def test_two_way_clusters_are_sent_to_one_way(castle):
    model = pte.fe(CASTLE, castle)
    with warned("only 11 clusters.*'cluster-crv2', cov_kwds={'groups': 'year'}"):
        model.fit(cov_kwds={"groups": ["sid", "year"]})
    assert model.fit("cluster-crv2", {"groups": "year"}).bse["post"] > 0


@pytest.mark.parametrize("kind", ["cluster", "cluster-crv2"])
def test_an_error_that_is_zero_by_construction_is_refused(castle, kind):
    data = law(castle, 1)
    two = pte.fe(CASTLE, data[data.sid.isin(data.sid.unique()[:2])])
    with pytest.raises(pte.IdentificationError, match="zero by construction.*'HC1'"):
        two.fit(kind)
    assert two.fit("HC1").bse["post"] > 0.01
    halves = law(castle, 25).assign(
        half=lambda f: f.groupby("sid").post.transform("max")
    )
    with pytest.raises(pte.IdentificationError, match="'half'.*Cluster by unit"):
        pte.fe(CASTLE, halves).fit(kind, {"groups": "half"})
    assert pte.fe(CASTLE, halves).fit(kind).bse["post"] > 0.01


def test_zero_is_refused_where_other_clusters_play_no_part(castle):
    data = law(castle, 1).assign(pair=castle.sid.rank(method="dense").sub(1) // 2)
    for effects in ("sid", "sid + pair:year"):
        model = pte.fe(f"l_homicide ~ post | {effects}", data, time="year")
        with pytest.raises(pte.IdentificationError, match="zero by.*placebo_pvalues"):
            model.fit()
        assert 0 < model.fit("HC1").placebo_pvalues().item() <= 1


@pytest.mark.parametrize(
    ("given", "ours"),
    [
        ({"cov_type": "robust"}, "cluster"),
        ({"cov_type": "clustered"}, "cluster"),
        ({"cov_type": "CR2"}, "cluster-crv2"),
        ({"cov_type": "CR0"}, "cluster"),
        ({"cov_type": "iid"}, "nonrobust"),
        ({"cov_type": "unadjusted"}, "nonrobust"),
        ({"cov_type": "hetero"}, "HC1"),
        ({"cov_type": "driscoll-kraay"}, "hac-groupsum"),
        ({"cov_type": "HAC"}, "hac-panel"),
        ({"cov_type": "~region"}, "cluster"),
        ({"cov_type": "cluster region"}, "cluster"),
        ({"vcov": {"CRV3": "region"}}, "cluster-crv3"),
        ({"vcov": "HC1"}, "HC1"),
        ({"clusters": "region"}, "cluster"),
        ({"cov_type": "clustered", "cluster_entity": True}, "cluster"),
    ],
)
def test_other_packages_spellings_are_translated(frame, given, ours):
    model = pte.fe(FORMULA, frame)
    with pytest.raises(pte.PanelDataError) as caught:
        model.fit(**given)
    call = re.search(
        r"cov_type='[\w-]+'(, cov_kwds=\{.*\}|, cluster='\w+')?", str(caught.value)
    )[0]
    with quiet():
        res = eval(f"model.fit({call})")
    assert res.cov_type == ours
    assert ("region" in res.cov_kwds["description"]) == ("region" in str(given))


def test_a_spelling_is_not_translated_into_what_the_model_lacks(frame):
    model = pte.gme("y ~ d | unit", frame)
    with pytest.raises(pte.PanelDataError, match="no such errors. Use 'cluster'"):
        model.fit("iid")
    with pytest.raises(pte.PanelDataError, match=r"cov_type='cluster'\.$"):
        model.fit("robust")
    with pytest.raises(pte.PanelDataError, match="Did you mean 'rng'"):
        model.fit("bootstrap", {"seed": 1})


def test_endless_draws_are_refused_at_once(frame):
    model = pte.fe(FORMULA, frame)
    with pytest.raises(pte.PanelDataError, match="limit is 1,000,000. With reps=9999"):
        model.fit("bootstrap", {"reps": 10**9})
    assert model.fit().wild_test(reps=9999).reps == 9999


def test_the_cures_of_the_other_refusals_work(frame, monkeypatch):
    monkeypatch.setattr("statsmodels_panelte.linalg.absorb.DIRECT_LEVELS", 3)
    rare = frame.assign(rare=(frame.unit == 0) * frame.z, one=1)
    for formula, failing, message, cures in [
        (FORMULA, ["HC2"], "'HC1' or 'cluster'", ["HC1", "cluster"]),
        ("y ~ d", ["stock-watson"], "or use 'HC1'", ["HC1"]),
        ("y ~ d + rare | unit", ["cluster-crv3"], "cov_type='cluster'", ["cluster"]),
        (FORMULA, ["cluster", {"groups": "one"}], "other `groups`", ["cluster"]),
    ]:
        model = pte.fe(formula, rare)
        with pytest.raises(ValueError, match=message):
            model.fit(*failing)
        assert all(model.fit(cure).bse["d"] > 0 for cure in cures)


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_joblibs_multiprocessing_backend(frame):
    model, kwds = pte.fe(FORMULA, frame), {"reps": 20}
    with joblib.parallel_config(backend="multiprocessing"):
        forked = model.fit("bootstrap", {**kwds, "n_jobs": 2})
    assert_allclose(
        forked.bootstrap_draws, model.fit("bootstrap", kwds).bootstrap_draws
    )
