"""The options of a matching design, and which of them go together."""

from dataclasses import dataclass
from typing import Any

from ..panel.read import Needs
from ..panel.source import Source
from ..support.errors import PanelDataError
from ..support.options import choice, flag, inapplicable, integer, number
from ..support.storage import Stored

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


@dataclass(frozen=True)
class Design(Stored):
    """A checked set of options. `name` is "matched_sets" for the user's own sets."""

    name: str
    estimand: str
    lags: int = 1
    leads: int = 0
    placebo: bool = False
    stable: bool = False
    caliper: float | None = None
    refine: str | None = None
    neighbors: int = 0

    @property
    def horizons(self) -> list[int]:
        """The periods, counted from the switch, that are compared with period -1."""
        return [
            *range(self.leads + 1),
            *(range(-self.lags, -1) if self.placebo else ()),
        ]

    @property
    def history(self) -> tuple[int, ...]:
        """The lags of the treatment to read, besides the one next to the switch."""
        return (
            *range(2, self.lags + 1),
            *(range(-self.leads, 0) if self.stable else ()),
        )

    def needs(self, by: str | None) -> Needs:
        """Say what the design asks of the data."""
        time = {"did": "lags", "before_after": "lags", "twoway": "unique"}.get(
            self.name
        )
        return Needs(
            f"wfe (design {self.name!r})",
            time=time,
            third=self.name == "nearest" or self.refine is not None,
            third_may_be_missing=self.name == "did",
            treatment_lags=self.history,
            by=by,
            lone_treatment=True,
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


def _over_time(source: Source, estimand: str, given: dict[str, Any]) -> Design:
    lags = integer("lags", 1 if given["lags"] is None else given["lags"], 1)
    leads = integer("leads", 0 if given["leads"] is None else given["leads"], 0)
    caliper, refine, neighbors = given["caliper"], given["refine"], given["neighbors"]
    periods = source.periods("wfe (design 'did')").size
    if lags + leads >= periods:
        raise PanelDataError(
            f"lags={lags} and leads={leads} need {lags + leads + 1} periods, but the data "
            f"have {periods}. Lower them, or use a longer panel."
        )
    if flag("placebo", given["placebo"]) and lags < 2:
        raise PanelDataError(
            "placebo=True looks at periods -2 to -lags, so it needs lags=2 or more."
        )
    if flag("stable", given["stable"]) and not leads:
        inapplicable("without `leads`", stable=True)
    if refine is None:
        inapplicable("without `refine`", neighbors=neighbors)
        if source.formula.third is not None:
            raise PanelDataError(
                f"The third part, {source.formula.third!r}, lists variables to match on. "
                "Say how with refine='mahalanobis', or remove it."
            )
    else:
        inapplicable("together with `refine`", caliper=caliper)
        default = NEIGHBORS[choice("refine", refine, NEIGHBORS)]
        neighbors = default if neighbors is None else integer("neighbors", neighbors, 1)
    caliper = None if caliper is None else number("caliper", caliper, 0)
    placebo, stable = bool(given["placebo"]), bool(given["stable"])
    return Design(
        "did", estimand, lags, leads, placebo, stable, caliper, refine, neighbors or 0
    )


def choose_design(
    source: Source, name: Any, estimand: Any, own_sets: bool, **over_time: Any
) -> Design:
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
        return _over_time(source, estimand, over_time)
    inapplicable(f"to design {name!r}, only to 'did'", **over_time)
    if name == "nearest" and source.formula.third is None:
        raise PanelDataError(
            "design='nearest' needs variables to match on, after a second bar: "
            "'y ~ d | id | x1 + x2' (for arrays, match_on=)."
        )
    return Design(name, estimand)
