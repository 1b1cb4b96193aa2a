"""The methods that a design allows, with the arguments for and against each."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from ..base.results import PanelResults
from ..methods.dynamic_panel import cautions as gmm
from ..methods.fixed_effects.cautions import SHORT_PANEL, bias_remains
from ..support.cautions import Caution, Kind
from ..support.errors import counted, listing
from . import checks, contrasts
from .calls import REFUSALS, Call, count_effective_clusters
from .case import Case

#: What it means when each test rejects.
FINDINGS = {
    "carryover": "past treatment moves the outcome",
    "feedback": "past outcomes move treatment",
    "pretrend": "trends differed before the switch",
    "heterogeneity": "effects differ between units or periods",
}
#: Methods without a small-sample correction need movers in this many clusters.
FEWEST_MOVERS = 30
#: Above this coefficient on its own lag, an outcome is too persistent for `msm`.
_PERSISTENT = 0.8
#: The findings that show selection into treatment on past outcomes or trends.
_SELECTION = ("feedback", "pretrend")
#: The findings that rule out a method in which treatment acts only in its own period.
_STATIC = ("carryover", *_SELECTION)
_OUTCOME_LAGS = 4
#: From this many periods on, a bias correction is preferred to dynamic panel GMM.
_LONG_ENOUGH = 20
#: Synthetic DiD is offered for up to this many treated clusters. It needs this many
#: periods before treatment, and this many units that are never treated.
_FEW_TREATED, _FEWEST_BEFORE, _FEWEST_DONORS = 2, 3, 5
#: With weak instruments, `dpd` is in doubt if its error is this many times that of `fe`.
_USELESS = 10
#: The warnings by which `dpd` says that its instruments are not valid.
_INVALID = (gmm.serially_correlated_errors, gmm.dynamic_moments_rejected)
_DYNAMIC = (
    "The lagged outcomes allow for feedback, and the panel is long enough for them."
)
_DYNAMIC_LIMITS = (
    "It assumes that the effect is the same for all units, that treatment is not "
    "anticipated, and that the units share one trend."
)
_NEVER_ENDS = "It needs a treatment that both starts and stops."


def joined(names: Sequence[str]) -> str:
    """Join names with commas and a final "and"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _warned(warnings: list[Caution], *kinds: Kind) -> str:
    """Object with the first of these warnings, or the first that is of one of `kinds`."""
    found = [each for each in warnings if not kinds or each.is_a(*kinds)]
    return f"It gives this warning: {found[0]}" if found else ""


def _own_warning(fit: PanelResults) -> str:
    """Object to a fit that has a warning, other than about how the data were read."""
    return _warned([each for each in fit._warnings if each not in fit._panel.warnings])


def _unsound_errors(fit: PanelResults) -> str:
    """Object to a fit that has a warning about its standard errors."""
    return _warned(fit._covariance.warnings)


def _remaining_bias(fit: PanelResults) -> str:
    """Object to a bias correction if the panel is too short for it."""
    return _warned(fit._warnings, bias_remains) or _unsound_errors(fit)


@dataclass(frozen=True)
class Candidate:
    """A method that might be recommended.

    Attributes
    ----------
    call : Call
        How to fit it.
    merit : str
        The reason to use it, in one short sentence.
    objection : str
        The reason not to, if one is known before it is fitted.
    review : callable
        Given its results, returns an objection or an empty string.
    limits : str
        What it assumes, and anything else that its user should know.
    """

    call: Call
    merit: str
    objection: str = ""
    review: Callable[[PanelResults], str] = lambda fit: ""
    limits: str = ""


@dataclass
class Shortlist:
    """Lists the candidates, given which tests rejected and which were skipped.

    A method named after an estimator returns that candidate, or None if it does not
    apply to the design. The private methods return a sentence, or an empty string if
    they have nothing to say.
    """

    case: Case
    rejected: Collection[str]
    skipped: Collection[str]
    alpha: float

    def _biased(self, names: Collection[str]) -> str:
        """Object to a method if any of the tests in `names` rejected."""
        found = [f"the {name}" for name in names if name in self.rejected]
        return (
            f"It would be biased by {joined(found)} that the tests found."
            if found
            else ""
        )

    def _finds(self, names: Collection[str]) -> bool:
        return any(name in self.rejected for name in names)

    def _not_static(self) -> str:
        """Object to a method that gives the treatment one effect, in its own period."""
        if terms := self.case.parts.of_treatment:
            return f"It cannot follow the treatment through {listing(terms)}."
        return self._biased(_STATIC)

    def _too_few(self) -> str:
        """Object to a method that needs many clusters, if there are few."""
        fit, count = self.case.fit, self.case.adoption.mover_clusters
        if count < FEWEST_MOVERS:
            return (
                f"It needs the treatment to change in {FEWEST_MOVERS} or more clusters for a "
                f"sound standard error, and here it changes in {count}."
            )
        effective = count_effective_clusters(fit._panel, fit._estimate, fit._request)
        if effective < FEWEST_MOVERS / 2:
            return (
                "It needs many clusters for a sound standard error, and these are so "
                f"unequal that their effective number is about {effective:.0f}."
            )
        return ""

    def _without_periods(self, candidate: Candidate) -> Candidate:
        """Qualify a method whose formula ignores time; for adoption, rule it out."""
        if not self.case.parts.ignores_time:
            return candidate
        caution = "It has no period effects, so a common trend passes for an effect."
        if self.case.adoption.absorbing:
            return replace(candidate, objection=candidate.objection or caution)
        return replace(candidate, limits=f"{candidate.limits} {caution}".strip())

    def _large_sample(self, call: Call, merit: str) -> Candidate:
        objection = self._not_static() or self._too_few()
        if self.case.adoption.kind == "staggered" and "carryover" in self.skipped:
            objection = objection or (
                "It is biased if the effect changes after adoption, which is untested."
            )
        return Candidate(call, merit, objection, _own_warning)

    # Regressions

    def _too_short(self) -> str:
        """Object to lagged outcomes in a panel short enough for Nickell's bias."""
        if (length := self.case.adoption.length) >= SHORT_PANEL:
            return ""
        return (
            f"It is biased by the lagged outcome (Nickell's bias), with {length:.0f} "
            f"periods a unit; it needs about {SHORT_PANEL}."
        )

    def fe(self) -> Candidate:
        """Judge the user's own regression."""
        case, parts = self.case, self.case.parts
        call = case.fitter.regression(case.fit.model.formula)
        limits = []
        if parts.simultaneous:
            merit, terms = "", listing(parts.simultaneous)
            objection = f"It conditions on {terms}, which treatment moves."
        elif self._has_lagged_outcome:
            merit, objection = (
                "It is your own regression, uncorrected.",
                self._too_short(),
            )
        elif case.adoption.kind == "single date" and not case.fit.negative_weight_share:
            merit = "With one date it averages the effects over the treated periods."
            objection = self._biased(_SELECTION)
        else:
            merit = "It is the most precise method if the effect is constant."
            if not case.adoption.binary:
                limits.append(
                    "If effects differ, it weights the units by the variance of their "
                    "treatment."
                )
            elif share := case.fit.negative_weight_share:
                limits.append(
                    f"If effects differ it can mislead, since {share:.0%} of the treated "
                    "rows have a negative weight."
                )
            objection = self._biased(FINDINGS)
        if mixed := case.fit._panel.x.involving_treatment():
            limits.append(
                f"With {listing(mixed)}, this is the effect where the other factors are zero."
            )
        return Candidate(call, merit, objection, _unsound_errors, " ".join(limits))

    def _further_carryover(self, fit: PanelResults) -> str:
        """Object to a regression on lags if one more lag is significant."""
        try:
            found = checks.regression_test(fit, contrasts.carryover, "")
        except REFUSALS:
            return _unsound_errors(fit)
        if found.pvalue < self.alpha:
            return (
                "It is biased, since treatment from before its lags moves the outcome."
            )
        return _unsound_errors(fit)

    def fe_with_lags(self) -> Candidate | None:
        """Offer a regression on lags, for dynamics that no event study can model."""
        case, parts, adoption = self.case, self.case.parts, self.case.adoption
        y, d = parts.outcome, parts.value
        if adoption.absorbing or parts.of_outcome or not self._finds(_STATIC):
            return None
        if self._finds(_SELECTION):
            if self._too_short():
                return None
            terms = (f"lags({name}, 1, {_OUTCOME_LAGS})" for name in (d, y))
            call = case.fitter.regression(parts.formula(d, *terms))
            limits = _DYNAMIC_LIMITS
            return Candidate(call, _DYNAMIC, "", _unsound_errors, limits)
        if adoption.binary:
            return None
        depth = max(min(int(adoption.length - 1) // 3, 4), case.carryover_lags, 1)
        call = case.fitter.regression(parts.formula(d, f"lags({d}, 1, {depth})"))
        merit = (
            f"It lets treatment act for {counted(depth, 'further period')}, and long_run() "
            "adds up those effects."
        )
        return Candidate(call, merit, review=self._further_carryover)

    def fe_with_event(self) -> Candidate | None:
        """Offer the event study as a regression, if `wfe` cannot keep the effects."""
        if not (self.case.adoption.absorbing and self.case.needs_regression):
            return None
        merit = (
            "It keeps your fixed effects, and lets the effect change after the switch."
        )
        limits = "It assumes that the effect follows the same path in all units."
        if self.case.adoption.repeal:
            limits += (
                " Its effects are those of the repeal, so their sign is the opposite."
            )
        call, objection = self.case.event_regression(), self._biased(_SELECTION)
        return Candidate(call, merit, objection, self._unsound_average, limits)

    def _unsound_average(self, fit: PanelResults) -> str:
        """Object to an event study's errors only if the pooled effect's are bad too.

        A few event times may rest on one cluster without harming their mean.
        """
        parts, fitter = self.case.parts.with_periods(), self.case.fitter
        pooled = fitter.fit(fitter.regression(parts.formula(parts.treatment)))
        return _unsound_errors(pooled) and _unsound_errors(fit)

    # Lagged outcomes

    @property
    def _has_lagged_outcome(self) -> bool:
        parts = self.case.parts
        return (
            bool(parts.of_outcome or self.case.autoregression)
            and not parts.simultaneous
        )

    def _warns(self, call: Call, *kinds: Kind) -> bool:
        """Tell whether a call is refused, or gives a warning of one of these kinds."""
        try:
            return bool(_warned(self.case.fitter.fit(call)._warnings, *kinds))
        except REFUSALS:
            return True

    def fe_with_correction(self) -> Candidate | None:
        """Offer the user's regression on a lagged outcome, corrected for Nickell's bias."""
        if not self._has_lagged_outcome:
            return None
        case = self.case
        # fe needs to be told of a column that was lagged beforehand.
        lags = {} if case.fit._panel.outcome_lags else {"bias_lags": 1}
        call = case.fitter.regression(
            case.fit.model.formula, bias_correction="analytical", **lags
        )
        merit = (
            "It removes most of the bias that a lagged outcome causes (Nickell's bias)."
        )
        limits = _DYNAMIC_LIMITS
        # In a long panel nothing does better, so a warning of remaining bias is only shown.
        long = case.adoption.length >= _LONG_ENOUGH
        return Candidate(
            call, merit, "", _unsound_errors if long else _remaining_bias, limits
        )

    def _poor_instruments(self, fit: PanelResults) -> str:
        """Object to dynamic panel GMM if its instruments are rejected, or useless."""
        own, regression = (
            each.effects()["std_err"].iloc[0] for each in (fit, self.case.fit)
        )
        weak = _warned(fit._warnings, gmm.weak_dynamic_instruments)
        if weak and own > _USELESS * regression:
            return (
                "It has such weak instruments that its standard error is "
                f"{own / regression:.0f} times that of the regression."
            )
        return _warned(fit._warnings, *_INVALID) or _unsound_errors(fit)

    def dpd(self) -> Candidate | None:
        """Offer dynamic panel GMM, for a lagged outcome in the formula or for feedback.

        If the tests of its instruments reject, it gets one more lag of the outcome,
        provided that they then pass.
        """
        case, parts, asked = self.case, self.case.parts, self._has_lagged_outcome
        y, d, feedback = parts.outcome, parts.value, self._finds(_SELECTION)
        if asked:
            terms = [parts.treatment, *parts.of_treatment, *parts.of_outcome]
            depth = max(case.fit._panel.outcome_lags.values(), default=1)
            merit = (
                "Arellano and Bond's GMM avoids the bias that a lagged outcome causes."
            )
        elif feedback and not case.adoption.absorbing and self._too_short():
            terms, depth = [d, f"lag({d})", f"lag({y})"], 1
            merit = "Arellano and Bond's GMM lets past outcomes move the treatment."
        else:
            return None
        limits = _DYNAMIC_LIMITS
        untested = "feedback" in self.skipped and not case.adoption.absorbing
        third = f" | lags({d}, 1)" if feedback or untested else ""
        if case.autoregression:
            third, limits = (
                "",
                "It takes the other regressors to be strictly exogenous.",
            )
        elif not third:
            limits += " It takes the treatment to be strictly exogenous."
        call = Call("dpd", parts.formula(*terms) + third)
        further = f"lag({y}, {depth + 1})"
        deeper = Call("dpd", parts.formula(*terms, further) + third)
        if self._warns(call, *_INVALID) and not self._warns(deeper, *_INVALID):
            call = deeper
            limits += f" It adds {further}, without which its instruments are rejected."
        review = self._poor_instruments if asked else _own_warning
        return Candidate(call, merit, "", review, limits)

    # Differences in differences

    def _has_fixed_covariate(self) -> bool:
        """Tell whether some covariate never changes in a unit, so that only `did` uses it."""
        panel = self.case.fit._panel
        return any(not panel.unit.varies(x).any() for x in panel.x.values.T[1:])

    def did(self) -> Candidate | None:
        """Offer Callaway and Sant'Anna's estimator, or its counterpart for doses.

        Its own placebos count against it. They can also clear it of a finding that the
        regression may have caused: a pretrend that a fixed covariate explains, or the
        appearance of feedback when the effects of a lasting change grow.
        """
        case, adoption = self.case, self.case.adoption
        if (call := case.difference_in_differences()) is None:
            return None
        merit = (
            "It compares switchers with units that have not switched yet, so effects may "
            "grow and may differ between units."
        )
        limits = "It assumes parallel trends, and no anticipation."
        if case.parts.covariates:
            limits += " It adjusts for the covariates as they were before the switch."
        if "baseline_degree" in call.options:
            limits += " It takes the trend to be linear in a unit's first dose."
        objection, pvalue = self._biased(_SELECTION), float("nan")
        with suppress(*REFUSALS):
            pvalue = checks.own_placebos(case, call).pvalue
        if pvalue < self.alpha:
            objection = objection or f"Its placebos show a pretrend (p = {pvalue:.2g})."
        elif objection and pvalue >= self.alpha:
            explained = adoption.absorbing and self._has_fixed_covariate()
            if explained or (case.lasting and "pretrend" not in self.rejected):
                objection = ""
                limits += (
                    " The tests below cast doubt on that, but its own placebos do not "
                    f"(p = {pvalue:.2g})."
                )
        return Candidate(call, merit, objection, limits=limits)

    def synthetic_did(self) -> Candidate | None:
        """Offer synthetic difference in differences, for one or two treated clusters."""
        adoption, parts = self.case.adoption, self.case.parts.with_periods()
        treated = adoption.mover_clusters
        if not adoption.absorbing or adoption.repeal or treated > _FEW_TREATED:
            return None
        formula = parts.formula(parts.treatment)
        errors = (
            "placebo" if treated > 1 else "cluster"
        )  # with one, that is the default
        call = Call("did", formula, {"estimator": "synthetic"}, errors)
        merit = (
            "With so few treated, it weights the controls to match their earlier trend."
        )
        limits = (
            "It assumes that some mixture of the controls tracks the treated, which "
            "plot(kind='paths') shows, and that the treated are no noisier than the controls."
        )
        objection = ""
        if adoption.before < _FEWEST_BEFORE or adoption.never_treated < _FEWEST_DONORS:
            objection = (
                f"It needs {_FEWEST_BEFORE} or more periods before treatment, and "
                f"{_FEWEST_DONORS} or more units that are never treated."
            )
        return Candidate(call, merit, objection, limits=limits)

    def wfe(self) -> Candidate | None:
        """Offer within-unit matching or, with period effects, a difference in differences."""
        case, parts = self.case, self.case.parts
        if not case.adoption.binary:
            return None
        if len(case.fit._panel.effects) == 1:
            merit = "It compares each unit with itself, and lets effects differ between units."
            return Candidate(
                Call("wfe", parts.formula(parts.treatment)), merit, self._not_static()
            )
        merit = "It gives the effect in the period of a switch, however effects differ."
        absorbing = case.adoption.absorbing
        objection = self._biased(_SELECTION) if absorbing else self._not_static()
        return Candidate(case.matching(), merit, objection)

    def wfe_with_leads(self) -> Candidate | None:
        """Offer the event study that compares switchers with matched controls."""
        case, adoption = self.case, self.case.adoption
        if (
            not adoption.binary
            or adoption.unordered
            or case.fit._panel.periods.size < 3
        ):
            return None
        if adoption.absorbing:
            merit = "It is Imai and Kim's event study, with the not yet treated as controls."
            limits = "It adjusts for the covariates of each period." * bool(
                case.parts.covariates
            )
        else:
            merit = "It matches units on their recent treatment, so it allows for carryover."
            limits = (
                "It compares units that switch on and stay on with units that stay off, and "
                "assumes that their trends are parallel."
            )
        return Candidate(
            case.event_study(), merit, self._biased(_SELECTION), limits=limits
        )

    # The other methods

    def crc(self) -> Candidate:
        """Offer correlated random coefficients, which give each unit its own slope."""
        parts = self.case.parts
        formula = f"{parts.outcome} ~ {parts.treatment} | {parts.effects}"
        if parts.covariates:
            formula += f" | {' + '.join(parts.covariates)}"
        merit = "It gives each unit its own slope, and averages those slopes."
        return self._large_sample(Call("crc", formula), merit)

    def gme(self) -> Candidate:
        """Offer the generalized Mundlak estimator, which balances on unit means."""
        parts = self.case.parts
        merit = "It adjusts flexibly for the covariates and their unit means."
        found = self._large_sample(Call("gme", parts.formula(parts.treatment)), merit)
        absorbing = self.case.adoption.absorbing
        return replace(found, objection=_NEVER_ENDS) if absorbing else found

    def hfe(self) -> Candidate | None:
        """Offer `hfe`, with the user's instruments or else with the covariates."""
        parts, adoption = self.case.parts, self.case.adoption
        usable = adoption.binary and not adoption.unordered and parts.covariates
        if not (parts.instruments or usable):
            return None
        merit = "It averages the effect over all units, even those that never switch."
        limits = (
            f"It assumes that {'the instruments' if parts.instruments else 'the covariates'} "
            "predict a unit's fixed effect, and not its shocks."
        )
        return replace(
            self._large_sample(self.case.heterogeneous(), merit), limits=limits
        )

    def _long_memory(self, fit: PanelResults) -> str:
        """Object to `msm` if the outcome is very persistent."""
        parts = self.case.parts
        call = Call("fe", parts.formula(f"lag({parts.outcome})"))
        if (rho := self.case.fitter.fit(call).params.iloc[0]) > _PERSISTENT:
            return (
                f"It assumes that effects fade quickly, but the outcome keeps "
                f"{rho:.0%} of a change from one period to the next."
            )
        return _own_warning(fit)

    def msm(self) -> Candidate | None:
        """Offer a marginal structural model, whose propensity has the last period's values."""
        case, parts, adoption = self.case, self.case.parts, self.case.adoption
        y, d = parts.outcome, parts.treatment
        column = d.strip("`") in case.fit.model._source.frame
        if not adoption.binary or adoption.unordered or not column:
            return None
        past = dict.fromkeys([f"lag({d})", *(parts.of_outcome or [f"lag({y})"])])
        terms = [t for t in (*past, *parts.covariates) if t not in parts.simultaneous]
        options = {
            "propensity": f"{d} ~ {' + '.join(terms)}",
            "estimator": "pairs",
            "outcomes": "all",
        }
        depth = max(case.carryover_lags, 1)
        history = f"lag({d})" if depth == 1 else f"lags({d}, 1, {depth})"
        call = Call("msm", f"{y} ~ {d} + {history} | {parts.effects}", options)
        merit = "It models the chance of treatment, so past outcomes may move it."
        limits = (
            "It assumes that the propensity formula has everything that moves treatment, "
            f"that effects last {depth + 1} periods at most, and that treatment is not "
            f"anticipated and follows no trend of the unit's own. "
            "The estimator 'pairs' has been simulated, but not refereed."
        )
        objection = _NEVER_ENDS if adoption.absorbing else self._too_few()
        return Candidate(call, merit, objection, self._long_memory, limits)

    def _preferred(self) -> list[str]:
        """List the methods that go before the usual order, the best first.

        The first choice must allow for whatever the tests could not rule out.
        """
        adoption, first = self.case.adoption, []
        if self._has_lagged_outcome and (dpd := self.dpd()):
            first = ["dpd", "fe with bias correction"]
            weak = gmm.weak_dynamic_instruments, gmm.instrument_proliferation
            if adoption.length >= _LONG_ENOUGH or self._warns(dpd.call, *weak):
                first.reverse()
        first += ["synthetic did", "did"]
        if adoption.absorbing or "carryover" in self.skipped:
            first += ["wfe with leads", "fe with event", "wfe"]
        elif adoption.binary and "heterogeneity" in self.skipped:
            first += ["wfe"]
        return first

    def in_order(self) -> Iterator[tuple[str, Candidate]]:
        """List the candidates, the one to prefer first."""
        methods: Mapping[str, Callable[[], Candidate | None]] = {
            "synthetic did": self.synthetic_did,
            "did": self.did,
            "fe": self.fe,
            "wfe": self.wfe,
            "wfe with leads": self.wfe_with_leads,
            "fe with event": self.fe_with_event,
            "fe with lags": self.fe_with_lags,
            "fe with bias correction": self.fe_with_correction,
            "crc": self.crc,
            "gme": self.gme,
            "hfe": self.hfe,
            "msm": self.msm,
            "dpd": self.dpd,
        }
        adds_periods = ("did", "synthetic did", "wfe with leads", "fe with event")
        others = ["fe"] if self.case.autoregression else methods
        for name in dict.fromkeys([*self._preferred(), *others]):
            if (candidate := methods[name]()) is None:
                continue
            yield (
                name,
                candidate if name in adds_periods else self._without_periods(candidate),
            )
