"""What the tests and the advice share: the design, the formula and the fits."""

from dataclasses import dataclass

from ..base.results import PanelResults
from ..methods.fixed_effects.results import FixedEffectsResults
from .adoption import Adoption
from .calls import Call, Fitter, Wording, needed_effects

#: An event study looks no further back, and no further ahead, than this.
_MOST_BEFORE, _MOST_AFTER = 5, 20
#: A regression cannot leave later periods out, so it gives this many their own effects.
_MOST_DUMMIES = 120


@dataclass
class Case:
    """The user's regression, with what is needed to write and fit its rivals.

    `memory` is the number of periods for which a treatment that comes and goes was
    found to carry over.
    """

    fit: FixedEffectsResults
    adoption: Adoption
    wording: Wording
    fitter: Fitter
    memory: int = 0

    def static(self) -> FixedEffectsResults:
        """Fit the user's regression without the terms that are built from the outcome."""
        words = self.wording
        if not words.of_outcome:
            return self.fit
        return self.fitter.fit(
            Call("fe", words.formula(words.treatment, *words.of_treatment))
        )

    def matching(self, **options: object) -> Call:
        """Write a difference in differences; an option that is None is left out."""
        words = self.wording.with_periods()
        if self.adoption.repeal:
            options["estimand"] = "ate"  # the effect of leaving, with its sign reversed
        given = {name: value for name, value in options.items() if value is not None}
        return Call("wfe", words.formula(words.treatment), given)

    @property
    def placebo_depth(self) -> int | None:
        """How far back the placebos of a lasting treatment go, if there are any."""
        before = self.adoption.before
        return min(before, _MOST_BEFORE) if before > 1 else None

    def event_study(self) -> Call:
        """Write the event study whose controls have not switched."""
        adoption = self.adoption
        if not adoption.lasting:
            # The effects are measured from period -1, whose carryover must be matched.
            periods = self.fit._panel.periods.size
            leads = max(min(2, (periods - 1) // 2), 1)
            lags = max(leads, min(self.memory + 1, periods - 1 - leads))
            return self.matching(
                lags=lags, leads=leads, controls="not_yet", stable=True, balanced=False
            )
        long = adoption.reach > _MOST_AFTER
        return self.matching(
            leads=_MOST_AFTER if long else "all",
            balanced=False if long else None,
            controls="not_yet",
            placebo=self.placebo_depth,
        )

    def event_regression(self) -> Call:
        """Write the event study as a regression, which takes any effects.

        It follows the switch to the end: a growing effect in a last bin leaks into the leads.
        """
        words, adoption = self.wording.with_periods(), self.adoption
        d = f"I(1 - {words.value})" if adoption.repeal else words.value
        first, last = -(self.placebo_depth or 1), min(adoption.reach, _MOST_DUMMIES)
        if "[" in words.effects:  # a unit's own trend is fixed by the earliest periods
            first = max(first, min(1 - adoption.before // 2, -2))
            window = f"{first - 1}, {last}, ref=[{first - 1}, -1]"
        else:
            window = f"{first}, {last}"
        return self.fitter.regression(words.formula(f"event({d}, {window})"))

    @property
    def needs_regression(self) -> bool:
        """Whether the user's effects are ones that only `fe` can absorb."""
        source, panel = self.fit.model._source, self.fit._panel
        others = bool(
            {*needed_effects(source, panel)} - {source.unit_key, source.time_key}
        )
        if key := source.strata_key:  # wfe compares within strata that units keep
            others = not panel.unit.nested_in(source.factor(key).select(panel.rows))
        return bool(source.formula.slopes or others)

    def lasting_study(self, matched: Call) -> PanelResults:
        """Fit `matched`, or the regression if only that keeps the user's effects."""
        return self.fitter.fit(
            self.event_regression() if self.needs_regression else matched
        )
