"""The regression that is being diagnosed, and the alternatives written from it."""

from dataclasses import dataclass
from functools import cached_property

from ..base.results import PanelResults
from ..methods.fixed_effects.results import FixedEffectsResults
from ..support.types import State
from .adoption import Adoption
from .calls import Call, Fitter, FormulaParts, needed_effects
from .changes import Changes, read_changes
from .saved import FormerlyPlain

#: An event study looks no further back, and no further ahead, than this.
_MOST_BEFORE, _MOST_AFTER = 5, 20
#: A regression cannot leave later periods out, so up to this many event times get a
#: dummy of their own.
_MOST_DUMMIES = 120
#: A treatment counts as lasting if it moves one way in this share of the movers.
_MOSTLY = 0.75


@dataclass
class Case(FormerlyPlain):
    """The user's regression, with what is needed to write and fit alternatives to it.

    Attributes
    ----------
    fit : FixedEffectsResults
        The regression's results.
    adoption : Adoption
        How treatment starts and stops in its sample.
    parts : FormulaParts
        Its formula, taken apart.
    fitter : Fitter
        Fits other calls on the same data.
    carryover_lags : int
        For a reversible treatment, the number of its lags that move the outcome.
    """

    fit: FixedEffectsResults
    adoption: Adoption
    parts: FormulaParts
    fitter: Fitter
    carryover_lags: int = 0

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 2:
            state["parts"] = state.pop("wording")
            state["carryover_lags"] = state.pop("memory")
        return state

    @cached_property
    def _changes(self) -> Changes:
        return read_changes(self.fit._panel)

    @property
    def autoregression(self) -> bool:
        """Whether the first term, which stands for the treatment, is a lag of the outcome."""
        panel = self.fit._panel
        return panel.outcome_lags.get(panel.treatment, 0) > 0

    @property
    def lasting(self) -> bool:
        """Whether changes of treatment are seldom undone, as with most laws and taxes."""
        return not self.adoption.unordered and self._changes.one_way >= _MOSTLY

    def difference_in_differences(self) -> Call | None:
        """Write a call of `did`, if the design is one of adoption or of doses.

        A dose needs controls that keep their first dose for a while. If many movers share
        their first dose with none of those, `did` adjusts for it linearly. It is not
        offered for a variable such as income, which stays the same only by chance.
        """
        adoption, parts = self.adoption, self.parts.with_periods()
        if adoption.unordered or self.autoregression:
            return None
        if adoption.binary and not self.lasting:
            return None
        options: dict[str, object] = {}
        if not adoption.binary:
            changes = self._changes
            seldom = changes.unchanged >= 0.5
            if changes.matched < _MOSTLY:
                options["baseline_degree"] = 1
            if not seldom and (
                options or not (self.lasting or changes.same_start >= 0.5)
            ):
                return None
        if adoption.reach > _MOST_AFTER:
            options["leads"] = _MOST_AFTER
        return Call("did", parts.formula(parts.treatment), options)

    def heterogeneous(self) -> Call:
        """Write a call of `hfe`, with the user's instruments if there are any."""
        parts = self.parts
        formula = filter(None, [parts.formula(parts.treatment), parts.instruments])
        return Call("hfe", " | ".join(formula))

    def study_for_bounds(self) -> Call | None:
        """Write the event study with placebos whose `sensitivity` can bound the effect."""
        adoption = self.adoption
        if adoption.absorbing and self.needs_regression:
            return self.event_regression()
        if adoption.kind == "reversible" and not self.lasting:
            return self.matching(**self.event_study().options, placebo=3)
        return self.difference_in_differences()

    def static(self) -> FixedEffectsResults:
        """Fit the user's regression without the terms that are built from the outcome."""
        parts = self.parts
        if not parts.of_outcome:
            return self.fit
        return self.fitter.fit(
            Call("fe", parts.formula(parts.treatment, *parts.of_treatment))
        )

    def matching(self, **options: object) -> Call:
        """Write a difference in differences; an option that is None is left out."""
        parts = self.parts.with_periods()
        if self.adoption.repeal:
            options["estimand"] = "ate"  # the effect of leaving, with its sign reversed
        given = {name: value for name, value in options.items() if value is not None}
        return Call("wfe", parts.formula(parts.treatment), given)

    @property
    def placebo_depth(self) -> int | None:
        """How many periods before an absorbing treatment the placebos reach, if any."""
        before = self.adoption.before
        return min(before, _MOST_BEFORE) if before > 1 else None

    def event_study(self) -> Call:
        """Write the event study whose controls have not switched yet."""
        adoption = self.adoption
        if not adoption.absorbing:
            # The effects are measured from period -1, whose carryover must be matched.
            periods = self.fit._panel.periods.size
            leads = max(min(2, (periods - 1) // 2), 1)
            lags = max(leads, min(self.carryover_lags + 1, periods - 1 - leads))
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
        """Write the event study as a regression, which can keep any fixed effects.

        Every period after the switch gets its own dummy. If the last ones shared a bin,
        an effect that still grows within it would bias the placebos.
        """
        parts, adoption = self.parts.with_periods(), self.adoption
        d = f"I(1 - {parts.value})" if adoption.repeal else parts.value
        first, last = -(self.placebo_depth or 1), min(adoption.reach, _MOST_DUMMIES)
        if "[" in parts.effects:  # a unit's own trend is fixed by the earliest periods
            first = max(first, min(1 - adoption.before // 2, -2))
            window = f"{first - 1}, {last}, ref=[{first - 1}, -1]"
        else:
            window = f"{first}, {last}"
        return self.fitter.regression(parts.formula(f"event({d}, {window})"))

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

    def absorbing_study(self, matched: Call) -> PanelResults:
        """Fit the call `matched`, or the regression if only it keeps the user's effects."""
        return self.fitter.fit(
            self.event_regression() if self.needs_regression else matched
        )
