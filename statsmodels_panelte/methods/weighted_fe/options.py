"""The options of a matching design, and which of them go together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...panel.read import Needs
from ...panel.source import Source
from ...stages.switchers.comparisons import ComparisonRules
from ...support.errors import PanelDataError
from ...support.options import choice, flag, inapplicable, integer, number
from ...support.storage import Stored
from ...support.types import State

#: Each design's estimands, the default first.
ESTIMANDS = {
    "within": ("ate", "att", "atc"),
    "before_after": ("ate", "att", "art"),
    "nearest": ("ate", "att", "atc"),
    "did": ("att", "art", "ate"),
    "twoway": ("ate",),
}
#: Each refinement's default number of neighbours.
NEIGHBORS = {"mahalanobis": 10, "propensity": 10, "synthetic": 50}
#: The refinements that weight all of a comparison's controls.
WEIGHTINGS = ("weighting", "entropy")
#: The most horizons of an event study, placebos included.
MAX_HORIZONS = 2_000
#: With ``stable=True`` each row holds its treatment at every lead, up to this many in all.
MAX_LEADS_READ = 250_000_000
#: Who may serve as a control, the default first.
CONTROLS = ("any", "not_yet", "never")


@dataclass(frozen=True)
class MatchingDesign(Stored):
    """The options of `WeightedFE`, once they have been checked and given their defaults.

    `name` is the design, or "matched_sets" for the user's own sets. `placebo` is the number
    of periods that the placebos go back, or 0. `open_ended` says that ``leads="all"`` was
    asked for, so that `leads` is as large as the periods allow.
    """

    _former_names = ("Design",)

    name: str
    estimand: str
    lags: int = 1
    leads: int = 0
    placebo: int = 0
    stable: bool = False
    caliper: float | None = None
    refine: str | None = None
    neighbors: int = 0
    controls: str = "any"
    balanced: bool = True
    open_ended: bool = False
    adjust: bool = False

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 1:
            state["placebo"] = state["lags"] * state["placebo"]
        return state

    @property
    def horizons(self) -> list[int]:
        """The periods, counted from the switch, that are compared with period -1."""
        return [*range(self.leads + 1), *range(-2, -self.placebo - 1, -1)]

    @property
    def event_study(self) -> bool:
        """Whether the effects are named by their horizon."""
        return bool(self.leads or self.placebo or self.open_ended)

    @property
    def refined(self) -> bool:
        """Whether the controls of a cell are chosen or weighted by a caliper or by `refine`."""
        return self.caliper is not None or self.refine is not None

    @property
    def follows_units(self) -> bool:
        """Whether a row is compared with its unit's row of the period before."""
        return self.name in ("did", "before_after")

    @property
    def picks_neighbors(self) -> bool:
        """Whether a refinement gives each switcher controls of its own."""
        return self.refine in NEIGHBORS

    @property
    def rules(self) -> ComparisonRules:
        """The options that decide who is a switcher and who is a control."""
        return ComparisonRules(
            estimand=self.estimand,
            lags=self.lags,
            leads=self.leads,
            controls=self.controls,
            balanced=self.balanced,
            stable=self.stable,
        )

    def needs(self, by: str | None) -> Needs:
        """Say what the design asks of the data."""
        did, follows = self.name == "did", self.follows_units
        return Needs(
            f"wfe (design {self.name!r})",
            time="lags" if follows else "unique" if self.name == "twoway" else None,
            third=self.name == "nearest" or self.refine is not None,
            third_may_be_missing=did,
            treatment_lags=self.rules.treatment_lags,
            treatment_spells=self.rules.treatment_spells,
            by=by,
            lone_treatment=True,
            row_weights=self.name != "twoway",
            repeated_rows=follows,
            strata=did,
        )


def _check_effects(source: Source, name: str) -> None:
    roles = sorted(source.roles)
    if name in ("did", "twoway"):
        fits, example = (
            roles == ["time", "unit"],
            "unit and time effects: 'y ~ d | id + year'",
        )
    elif name in ("within", "nearest"):
        fits, example = len(roles) == 1, "one effect to match within: 'y ~ d | id'"
    else:
        fits, example = (
            roles == ["unit"],
            "unit effects alone: 'y ~ d | id', time='year'",
        )
    if not fits and "other" not in roles:  # the reader explains other effects
        raise PanelDataError(
            f"wfe's design {name!r} needs {example}; got {source.formula.text!r}."
        )


def _placebo_depth(placebo: object, lags: int) -> int:
    if not isinstance(placebo, bool | np.bool_):
        return integer("placebo", placebo, 2)
    if placebo and lags < 2:
        raise PanelDataError(
            "placebo=True looks at periods -2 to -lags, so it needs lags=2 or more. Or "
            "say how far back to look, as in placebo=3."
        )
    return lags * bool(placebo)


def _horizons(source: Source, estimand: str, given: dict[str, Any]) -> MatchingDesign:
    """Read the options that say which periods are compared, and for whom."""
    lags = integer("lags", 1 if given["lags"] is None else given["lags"], 1)
    periods, leads = source.periods("wfe (design 'did')").size, given["leads"]
    if open_ended := isinstance(leads, str):
        choice("leads", leads, ["all"])
        leads = max(periods - lags - 1, 0)
    leads = integer("leads", 0 if leads is None else leads, 0)
    balanced = given["balanced"]
    balanced = not open_ended if balanced is None else flag("balanced", balanced)
    if balanced and open_ended:
        raise PanelDataError(
            "leads='all' follows each switcher as far as it is seen, so it cannot have "
            "balanced=True. Remove that, or give `leads` a number."
        )
    if lags + leads >= periods:
        raise PanelDataError(
            f"lags={lags} and leads={leads} need {lags + leads + 1} periods, but the data "
            f"have {periods}. Lower them, or use a longer panel."
        )
    if (placebo := _placebo_depth(given["placebo"], lags)) >= periods:
        raise PanelDataError(
            f"placebo={placebo} needs {placebo + 1} periods, but the data have {periods}. "
            "Lower it."
        )
    if flag("stable", given["stable"]) and not (leads or open_ended):
        inapplicable("without `leads`", stable=True)
    most = min(MAX_HORIZONS - 1, MAX_LEADS_READ // max(len(source.frame), 1))
    if given["stable"] and leads > most:
        raise PanelDataError(
            f"stable=True reads each row's treatment in {leads:,} later periods; the limits "
            f"are {MAX_HORIZONS:,} horizons, and {MAX_LEADS_READ:,} for the leads times the "
            f"rows. Pass leads={most} or fewer."
        )
    controls = "any" if given["controls"] is None else given["controls"]
    return MatchingDesign(
        "did",
        estimand,
        lags,
        leads,
        placebo,
        bool(given["stable"]),
        controls=choice("controls", controls, CONTROLS),
        balanced=balanced,
        open_ended=open_ended,
    )


def _refined(
    source: Source, design: MatchingDesign, given: dict[str, Any]
) -> MatchingDesign:
    """Read the options that choose or weight the controls within a comparison."""
    caliper, refine, neighbors = given["caliper"], given["refine"], given["neighbors"]
    adjust = flag("adjust", given["adjust"])
    if refine is None:
        inapplicable("without `refine`", neighbors=neighbors, adjust=adjust)
        if source.formula.third is not None:
            raise PanelDataError(
                f"The third part, {source.formula.third!r}, lists variables to match on. "
                "Say how with refine='mahalanobis', or remove it."
            )
    else:
        inapplicable("together with `refine`", caliper=caliper)
        if choice("refine", refine, (*NEIGHBORS, *WEIGHTINGS)) in WEIGHTINGS:
            reason = f"to refine={refine!r}, which weights all the controls"
            inapplicable(reason, neighbors=neighbors, adjust=adjust)
        else:
            neighbors = NEIGHBORS[refine] if neighbors is None else neighbors
            neighbors = integer("neighbors", neighbors, 1)
    caliper = None if caliper is None else number("caliper", caliper, 0)
    return replace(
        design, caliper=caliper, refine=refine, neighbors=neighbors or 0, adjust=adjust
    )


def choose_design(
    source: Source,
    name: str | None,
    estimand: str | None,
    own_sets: bool,
    **over_time: Any,
) -> MatchingDesign:
    """Fill in the defaults, and refuse options that the design does not use."""
    if own_sets:
        inapplicable("with `matched_sets`", design=name, estimand=estimand)
        name, estimand = "matched_sets", "ate"
    else:
        if name is None:
            name = "did" if len(source.roles) > 1 else "within"
        allowed = ESTIMANDS[choice("design", name, ESTIMANDS)]
        estimand = choice(
            "estimand", allowed[0] if estimand is None else estimand, allowed
        )
    _check_effects(source, name)
    if name == "did":
        return _refined(source, _horizons(source, estimand, over_time), over_time)
    if over_time["balanced"] is not None:
        over_time["balanced"] = True  # False is a choice too
    adjust = name == "nearest" and flag("adjust", over_time.pop("adjust"))
    inapplicable(f"to design {name!r}, only to 'did'", **over_time)
    if name == "nearest" and source.formula.third is None:
        raise PanelDataError(
            "design='nearest' needs variables to match on, after a second bar: "
            "'y ~ d | id | x1 + x2' (for arrays, match_on=)."
        )
    return MatchingDesign(name, estimand, adjust=adjust)
