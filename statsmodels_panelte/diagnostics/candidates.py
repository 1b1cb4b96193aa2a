"""The methods that a design allows: each one's call, merit, and the objections to it."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from ..base.results import PanelResults
from ..methods.fixed_effects.cautions import SHORT_PANEL
from ..support.errors import counted, listing
from . import checks, contrasts
from .calls import REFUSALS, Call, clusters_worth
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
#: Above this coefficient on its own lag, an outcome remembers too long for `msm`.
_PERSISTENT = 0.8
_SELECTION = ("feedback", "pretrend")
_STATIC = ("carryover", *_SELECTION)
_OUTCOME_LAGS = 4
_DYNAMIC = (
    "The lagged outcomes allow for feedback and carryover, and the panel is long enough "
    "for them. It assumes a constant effect, and is biased if treatment is anticipated or "
    "units are on different trends."
)


def _own_warning(fit: PanelResults) -> str:
    """Object to a fit that warns of itself, and not just of how the data were read."""
    own = [text for text in fit._warnings if text not in fit._panel.warnings]
    return f"Its fit warns: {own[0]}" if own else ""


def _unsound_errors(fit: PanelResults) -> str:
    found = fit._covariance.warnings
    return f"Its fit warns: {found[0]}" if found else ""


@dataclass(frozen=True)
class Candidate:
    """A method. It stands if there is no `objection`, it runs, and `review` finds none."""

    call: Call
    merit: str
    objection: str = ""
    review: Callable[[PanelResults], str] = lambda fit: ""


@dataclass
class Shortlist:
    """Writes the candidates, given which tests rejected and which were skipped."""

    case: Case
    rejected: Collection[str]
    skipped: Collection[str]
    alpha: float

    def _biased(self, names: Collection[str]) -> str:
        found = [FINDINGS[name] for name in names if name in self.rejected]
        return (
            f"It cannot allow for what was found: {'; '.join(found)}." if found else ""
        )

    def _as_feedback(self) -> str:
        """Say what a method for feedback makes of a pretrend."""
        if "pretrend" not in self.rejected:
            return ""
        return " It takes the pretrend for feedback; no test can tell which it is."

    def _untested(self, names: Collection[str]) -> str:
        """Name the assumptions of a method that the data could not test."""
        moot = "feedback" if self.case.adoption.lasting else None
        found = [name for name in names if name in self.skipped and name != moot]
        if not self.case.adoption.binary:
            found = [name for name in found if name in ("carryover", "feedback")]
        return f" Untested here: {', '.join(found)}." if found else ""

    def _finds(self, names: Collection[str]) -> bool:
        return any(name in self.rejected for name in names)

    def _not_static(self) -> str:
        """Object to a method that gives the treatment one effect, in its own period."""
        if terms := self.case.wording.of_treatment:
            return f"It cannot follow the treatment through {listing(terms)}."
        return self._biased(_STATIC)

    def _too_few(self) -> str:
        fit, count = self.case.fit, self.case.adoption.mover_clusters
        if count < FEWEST_MOVERS:
            return (
                f"It needs movers in {FEWEST_MOVERS} or more clusters for a sound standard "
                f"error, and they are in {count}."
            )
        worth = clusters_worth(fit._panel, fit._estimate, fit._request)
        if worth < FEWEST_MOVERS / 2:
            return (
                "It needs many clusters for a sound standard error, and these are so "
                f"unequal that they are worth about {worth:.0f}."
            )
        return ""

    def _without_periods(self, candidate: Candidate) -> Candidate:
        """Caution a method whose formula takes no account of time, or rule it out."""
        if not self.case.wording.timeless:
            return candidate
        caution = "It has no period effects, so a common trend passes for an effect."
        if self.case.adoption.lasting:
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
        if (length := self.case.adoption.length) >= SHORT_PANEL:
            return ""
        return (
            f"It is biased by the lagged outcome (Nickell's bias), with {length:.0f} "
            f"periods a unit; it needs about {SHORT_PANEL}."
        )

    def fe(self) -> Candidate:
        """Judge the user's own regression."""
        case, words = self.case, self.case.wording
        call = case.fitter.regression(case.fit.model.formula)
        if words.simultaneous:
            merit, terms = "", listing(words.simultaneous)
            objection = f"It conditions on {terms}, which treatment moves."
        elif words.of_outcome:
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
                f" With {listing(mixed)}, this is the effect where the rest is zero."
            )
        return Candidate(call, merit, objection, _unsound_errors)

    def _further_carryover(self, fit: PanelResults) -> str:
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
        """Model the dynamics that were found, where no event study can."""
        case, words, adoption = self.case, self.case.wording, self.case.adoption
        y, d = words.outcome, words.value
        if adoption.lasting or words.of_outcome or not self._finds(_STATIC):
            return None
        if self._finds(_SELECTION):
            if self._too_short():
                return None
            terms = (f"lags({name}, 1, {_OUTCOME_LAGS})" for name in (d, y))
            call = case.fitter.regression(words.formula(d, *terms))
            return Candidate(
                call, _DYNAMIC + self._as_feedback(), review=_unsound_errors
            )
        if adoption.binary:
            return None
        depth = max(min(int(adoption.length - 1) // 3, 4), case.memory, 1)
        call = case.fitter.regression(words.formula(d, f"lags({d}, 1, {depth})"))
        merit = (
            f"It lets treatment act for {counted(depth, 'further period')}, and long_run() "
            "adds up those effects."
        )
        return Candidate(call, merit, review=self._further_carryover)

    def fe_with_event(self) -> Candidate | None:
        """Offer the event study as a regression, if `wfe` cannot keep the effects."""
        if not (self.case.adoption.lasting and self.case.needs_regression):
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
        """Excuse a few horizons that rest on one cluster, unless their mean does too."""
        words, fitter = self.case.wording.with_periods(), self.case.fitter
        pooled = fitter.fit(fitter.regression(words.formula(words.treatment)))
        return _unsound_errors(pooled) and _unsound_errors(fit)

    # The other methods

    def wfe(self) -> Candidate | None:
        """Match within units, or with period effects compare changes."""
        case, words = self.case, self.case.wording
        if not case.adoption.binary:
            return None
        if len(case.fit._panel.effects) == 1:
            merit = (
                "It averages effects that differ, counting every mover's rows alike."
            )
            merit += self._untested(_STATIC)
            return Candidate(
                Call("wfe", words.formula(words.treatment)), merit, self._not_static()
            )
        merit = "It gives the effect in the period of a switch, however effects differ."
        lasting = case.adoption.lasting
        merit += self._untested(_SELECTION if lasting else _STATIC)
        objection = self._biased(_SELECTION) if lasting else self._not_static()
        return Candidate(case.matching(), merit, objection)

    def wfe_with_leads(self) -> Candidate | None:
        """Trace the effect after a switch."""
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
            if adoption.lasting
            else "It compares units that switch on and stay on with units of the same "
            "recent history that stay off, so it allows for carryover."
        )
        merit += f" It assumes parallel trends.{self._untested(_SELECTION)}"
        return Candidate(case.event_study(), merit, self._biased(_SELECTION))

    def crc(self) -> Candidate:
        """Give each unit its own slope."""
        words = self.case.wording
        formula = f"{words.outcome} ~ {words.treatment} | {words.effects}"
        if words.covariates:
            formula += f" | {' + '.join(words.covariates)}"
        merit = "It gives each unit its own slope, and averages over movers."
        return self._large_sample(Call("crc", formula), merit)

    def gme(self) -> Candidate:
        """Balance on the units' means."""
        words = self.case.wording
        merit = "It adjusts flexibly for the covariates and their unit means."
        return self._large_sample(Call("gme", words.formula(words.treatment)), merit)

    def hfe(self) -> Candidate | None:
        """Take the covariates as instruments for the unit's level."""
        words, adoption = self.case.wording, self.case.adoption
        if not adoption.binary or adoption.unordered or not words.covariates:
            return None
        merit = (
            "It reaches units that never switch, with the covariates as instruments."
        )
        return self._large_sample(Call("hfe", words.formula(words.treatment)), merit)

    def _long_memory(self, fit: PanelResults) -> str:
        words = self.case.wording
        call = Call("fe", words.formula(f"lag({words.outcome})"))
        if (rho := self.case.fitter.fit(call).params.iloc[0]) > _PERSISTENT:
            return (
                f"It assumes that effects fade quickly, but the outcome keeps "
                f"{rho:.0%} of a change from one period to the next."
            )
        return _own_warning(fit)

    def msm(self) -> Candidate | None:
        """Model the treatment, given the last treatment and outcome."""
        case, words, adoption = self.case, self.case.wording, self.case.adoption
        y, d = words.outcome, words.treatment
        column = d.strip("`") in case.fit.model._source.frame
        if not adoption.binary or adoption.unordered or not column:
            return None
        past = dict.fromkeys([f"lag({d})", *(words.of_outcome or [f"lag({y})"])])
        terms = [t for t in (*past, *words.covariates) if t not in words.simultaneous]
        options = {
            "propensity": f"{d} ~ {' + '.join(terms)}",
            "estimator": "pairs",
            "outcomes": "all",
        }
        depth = max(case.memory, 1)
        history = f"lag({d})" if depth == 1 else f"lags({d}, 1, {depth})"
        call = Call("msm", f"{y} ~ {d} + {history} | {words.effects}", options)
        merit = (
            "It lets past outcomes move treatment, if its propensity model holds all that "
            f"does so, and effects last {depth + 1} periods at most. It is biased if treatment "
            f"is anticipated or units are on different trends.{self._as_feedback()} "
            "estimator='pairs' is simulated, but not refereed."
        )
        objection = self._too_few()
        if adoption.lasting:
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
        # What a test could not rule out, the first choice must allow for.
        adoption, first = self.case.adoption, []
        if adoption.lasting or "carryover" in self.skipped:
            first = ["wfe with leads", "fe with event", "wfe"]
        elif adoption.binary and "heterogeneity" in self.skipped:
            first = ["wfe"]
        elif self.case.wording.of_outcome and not self._finds(_SELECTION):
            first = ["wfe", "wfe with leads"]
        for name in dict.fromkeys([*first, *methods]):
            if (candidate := methods[name]()) is None:
                continue
            adds_periods = name in ("wfe with leads", "fe with event")
            yield name, candidate if adds_periods else self._without_periods(candidate)
