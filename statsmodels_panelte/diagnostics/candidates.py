"""The methods that a design allows, with the arguments for and against each."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from ..base.results import PanelResults
from ..methods.fixed_effects.cautions import SHORT_PANEL
from ..support.errors import counted, listing
from . import checks, contrasts
from .calls import REFUSALS, Call, count_effective_clusters
from .case import Case

#: What it means when each test rejects.
FINDINGS = {
    "carryover": "past treatment moves the outcome",
    "feedback": "past outcomes move treatment",
    "pretrend": "switchers' earlier trends differ",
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
_DYNAMIC = (
    "The lagged outcomes allow for feedback and carryover, and the panel is long enough "
    "for them. It assumes a constant effect, and is biased if treatment is anticipated or "
    "units are on different trends."
)


def _own_warning(fit: PanelResults) -> str:
    """Object to a fit that has a warning, other than about how the data were read."""
    own = [text for text in fit._warnings if text not in fit._panel.warnings]
    return f"Its fit warns: {own[0]}" if own else ""


def _unsound_errors(fit: PanelResults) -> str:
    """Object to a fit that has a warning about its standard errors."""
    found = fit._covariance.warnings
    return f"Its fit warns: {found[0]}" if found else ""


@dataclass(frozen=True)
class Candidate:
    """A method that might be recommended.

    Attributes
    ----------
    call : Call
        How to fit it.
    merit : str
        The reason to use it.
    objection : str
        The reason not to, if one is known before it is fitted.
    review : callable
        Given its results, returns an objection or an empty string.
    """

    call: Call
    merit: str
    objection: str = ""
    review: Callable[[PanelResults], str] = lambda fit: ""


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
        found = [FINDINGS[name] for name in names if name in self.rejected]
        return (
            f"It cannot allow for what was found: {'; '.join(found)}." if found else ""
        )

    def _as_feedback(self) -> str:
        """Point out that a method which allows for feedback treats a pretrend as such."""
        if "pretrend" not in self.rejected:
            return ""
        return " It takes the pretrend for feedback; no test can tell which it is."

    def _untested(self, names: Collection[str]) -> str:
        """Name the assumptions of a method that the data could not test."""
        irrelevant = "feedback" if self.case.adoption.absorbing else None
        found = [name for name in names if name in self.skipped and name != irrelevant]
        if not self.case.adoption.binary:
            found = [name for name in found if name in ("carryover", "feedback")]
        return f" Untested here: {', '.join(found)}." if found else ""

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
                f"It needs movers in {FEWEST_MOVERS} or more clusters for a sound standard "
                f"error, and they are in {count}."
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
        return replace(candidate, merit=f"{candidate.merit} {caution}")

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
        if parts.simultaneous:
            merit, terms = "", listing(parts.simultaneous)
            objection = f"It conditions on {terms}, which treatment moves."
        elif parts.of_outcome:
            merit, objection = _DYNAMIC + self._as_feedback(), self._too_short()
        elif case.adoption.kind == "single date" and not case.fit.negative_weight_share:
            merit = "With one date it averages the effects over the treated periods."
            merit += self._untested(_SELECTION)
            objection = self._biased(_SELECTION)
        else:
            merit = "It is the most precise if the effect is constant."
            if not case.adoption.binary:
                merit += " Otherwise units count by the variance of their treatment."
            elif share := case.fit.negative_weight_share:
                merit += (
                    f" Otherwise beware: {share:.0%} of treated rows count negatively."
                )
            merit += self._untested(FINDINGS)
            objection = self._biased(FINDINGS)
        if mixed := case.fit._panel.x.involving_treatment():
            merit += (
                f" With {listing(mixed)}, this is the effect where the other "
                "factors are zero."
            )
        return Candidate(call, merit, objection, _unsound_errors)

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
            return Candidate(
                call, _DYNAMIC + self._as_feedback(), review=_unsound_errors
            )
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
            "It keeps your effects and lets the effect change after the switch, but takes "
            "that path to be the same for all who switch."
        )
        if self.case.adoption.repeal:
            merit += (
                " Its effects are those of the repeal, so their sign is the opposite."
            )
        merit += self._untested(_SELECTION)
        call = self.case.event_regression()
        return Candidate(call, merit, self._biased(_SELECTION), self._unsound_average)

    def _unsound_average(self, fit: PanelResults) -> str:
        """Object to an event study's errors only if the pooled effect's are bad too.

        A few event times may rest on one cluster without harming their mean.
        """
        parts, fitter = self.case.parts.with_periods(), self.case.fitter
        pooled = fitter.fit(fitter.regression(parts.formula(parts.treatment)))
        return _unsound_errors(pooled) and _unsound_errors(fit)

    # The other methods

    def wfe(self) -> Candidate | None:
        """Offer within-unit matching or, with period effects, a difference in differences."""
        case, parts = self.case, self.case.parts
        if not case.adoption.binary:
            return None
        if len(case.fit._panel.effects) == 1:
            merit = (
                "It averages effects that differ, counting every mover's rows alike."
            )
            merit += self._untested(_STATIC)
            return Candidate(
                Call("wfe", parts.formula(parts.treatment)), merit, self._not_static()
            )
        merit = "It gives the effect in the period of a switch, however effects differ."
        absorbing = case.adoption.absorbing
        merit += self._untested(_SELECTION if absorbing else _STATIC)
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
        merit = (
            "It compares switchers only with units that have not switched yet, so effects "
            "may grow and may differ between units."
            if adoption.absorbing
            else "It compares units that switch on and stay on with units of the same "
            "recent history that stay off, so it allows for carryover."
        )
        merit += f" It assumes parallel trends.{self._untested(_SELECTION)}"
        return Candidate(case.event_study(), merit, self._biased(_SELECTION))

    def crc(self) -> Candidate:
        """Offer correlated random coefficients, which give each unit its own slope."""
        parts = self.case.parts
        formula = f"{parts.outcome} ~ {parts.treatment} | {parts.effects}"
        if parts.covariates:
            formula += f" | {' + '.join(parts.covariates)}"
        merit = "It gives each unit its own slope, and averages over movers."
        return self._large_sample(Call("crc", formula), merit)

    def gme(self) -> Candidate:
        """Offer the generalized Mundlak estimator, which balances on unit means."""
        parts = self.case.parts
        merit = "It adjusts flexibly for the covariates and their unit means."
        return self._large_sample(Call("gme", parts.formula(parts.treatment)), merit)

    def hfe(self) -> Candidate | None:
        """Offer `hfe`, with the covariates as instruments for the unit's fixed effect."""
        parts, adoption = self.case.parts, self.case.adoption
        if not adoption.binary or adoption.unordered or not parts.covariates:
            return None
        merit = (
            "It reaches units that never switch, with the covariates as instruments."
        )
        return self._large_sample(Call("hfe", parts.formula(parts.treatment)), merit)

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
        merit = (
            "It lets past outcomes move treatment, if its propensity model holds all that "
            f"does so, and effects last {depth + 1} periods at most. It is biased if treatment "
            f"is anticipated or units are on different trends.{self._as_feedback()} "
            "estimator='pairs' is simulated, but not refereed."
        )
        objection = self._too_few()
        if adoption.absorbing:
            objection = "It needs a treatment that both starts and stops."
        return Candidate(call, merit, objection, self._long_memory)

    def in_order(self) -> Iterator[tuple[str, Candidate]]:
        """List the candidates, the one to prefer first."""
        methods: Mapping[str, Callable[[], Candidate | None]] = {
            "fe": self.fe,
            "wfe": self.wfe,
            "wfe with leads": self.wfe_with_leads,
            "fe with event": self.fe_with_event,
            "fe with lags": self.fe_with_lags,
            "crc": self.crc,
            "gme": self.gme,
            "hfe": self.hfe,
            "msm": self.msm,
        }
        # The first choice must allow for whatever the tests could not rule out.
        adoption, first = self.case.adoption, []
        if adoption.absorbing or "carryover" in self.skipped:
            first = ["wfe with leads", "fe with event", "wfe"]
        elif adoption.binary and "heterogeneity" in self.skipped:
            first = ["wfe"]
        elif self.case.parts.of_outcome and not self._finds(_SELECTION):
            first = ["wfe", "wfe with leads"]
        for name in dict.fromkeys([*first, *methods]):
            if (candidate := methods[name]()) is None:
                continue
            adds_periods = name in ("wfe with leads", "fe with event")
            yield name, candidate if adds_periods else self._without_periods(candidate)
