"""Writing calls of the models as text for the user, and fitting them."""

from __future__ import annotations

import ast
import copy
import re
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from ..base.model import PanelModel
from ..base.results import PanelResults
from ..formula.parsing import parse_terms, quote, split
from ..inference.cautions import effective_clusters
from ..inference.clusters import Clustering, Request
from ..inference.estimate import Estimate
from ..methods.difference_in_differences.model import DifferenceInDifferences
from ..methods.dynamic_panel.model import DynamicPanel
from ..methods.dynamic_panel.specification import prelagged_outcomes
from ..methods.fixed_effects.model import FixedEffects
from ..methods.heterogeneous_fe.model import HeterogeneousFE
from ..methods.marginal_structural.model import MarginalStructural
from ..methods.mundlak.model import GeneralizedMundlak
from ..methods.random_coefficients.model import CorrelatedRandomCoefficients
from ..methods.weighted_fe.model import WeightedFE
from ..panel.data import Panel
from ..panel.source import Key, Source
from ..support.cautions import held_warnings
from ..support.errors import IdentificationError, PanelDataError
from ..support.types import ColumnLike, State
from .saved import FormerlyPlain

#: What a model raises when the data or the options do not allow it.
REFUSALS = (IdentificationError, PanelDataError)
#: With this many effective clusters, Bell and McCaffrey's correction hardly matters.
MANY_CLUSTERS = 60
#: The width of a printed call, which fits beside the labels at the top of a summary.
_CODE_WIDTH = 68
_MODELS: dict[str, type[PanelModel]] = {
    "fe": FixedEffects,
    "did": DifferenceInDifferences,
    "dpd": DynamicPanel,
    "wfe": WeightedFE,
    "hfe": HeterogeneousFE,
    "crc": CorrelatedRandomCoefficients,
    "gme": GeneralizedMundlak,
    "msm": MarginalStructural,
}


@dataclass(frozen=True)
class Call:
    """A model with its own options. The user's arguments are added to every call."""

    model: str
    formula: str
    options: Mapping[str, object] = field(default_factory=dict)
    cov_type: str = "cluster"


def needed_effects(source: Source, panel: Panel) -> list[Key]:
    """List the fixed effects, except those that the unit's effect absorbs.

    A state effect, for example, is redundant if no person changes state.
    """
    own = zip(source.formula.effects, panel.effects, panel.roles, strict=True)
    return [
        key
        for key, effect, role in own
        if role != "other"
        or effect.slopes is not None
        or not panel.unit.nested_in(effect)
    ]


def _as_value(term: str) -> str:
    """Write a term of one column, such as ``C(d)`` or ``treat:post``, as an expression."""
    factors = [re.sub(r"^C\(([^,()]+)\)$", r"\1", text) for text in split(term, ":")]
    factors = [re.sub(r"^\{(.*)\}$", r"I(\1)", text) for text in factors]
    return factors[0] if len(factors) == 1 else f"I({' * '.join(factors)})"


def _from_outcome(source: Source, panel: Panel) -> list[str]:
    """Name the terms built from the outcome, and the columns that hold one of its lags."""
    terms = panel.built_from_outcome(panel.x)
    with suppress(PanelDataError):  # without one row for each period there are no lags
        source.cells("A lag")
        copies = prelagged_outcomes(panel)
        pairs = zip(panel.x.names, panel.x.terms, strict=True)
        terms = [*terms, *(term for name, term in pairs if name in copies)]
    return list(dict.fromkeys(terms))


@dataclass(frozen=True)
class FormulaParts(FormerlyPlain):
    """The parts of the user's formula, as text from which to write other formulas.

    Attributes
    ----------
    value : str
        The treatment, as the argument of an operator such as ``lag``.
    effects : str
        What follows the bar, less any effect that is redundant.
    period : str
        The column of the periods, if no effect holds it; else empty.
    ignores_time : bool
        Whether no effect, slope or covariate depends on the period.
    covariates : tuple of str
        The other terms, less those built from the treatment or the outcome.
    of_period : tuple of str
        The covariates that depend on nothing but the period.
    of_treatment, of_outcome : tuple of str
        The other terms that are built from the treatment, and from the outcome.
    simultaneous : tuple of str
        Those of `of_outcome` that use the outcome of the same period, or a later one.
    instruments : str
        The formula's third part, which is for `hfe`; or else empty.
    """

    outcome: str
    treatment: str
    value: str
    effects: str
    period: str
    ignores_time: bool
    covariates: tuple[str, ...]
    of_period: tuple[str, ...]
    of_treatment: tuple[str, ...]
    of_outcome: tuple[str, ...]
    simultaneous: tuple[str, ...]
    instruments: str = field(default="", kw_only=True)

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 2:
            state["ignores_time"] = state.pop("timeless")
        return state

    @classmethod
    def read(cls, source: Source, panel: Panel, instruments: str = "") -> FormulaParts:
        """Sort the formula's terms by the variables that they depend on."""
        formula, x = source.formula, panel.x
        texts = {t.name: t.text for t in parse_terms(formula.regressors).terms}
        reads: dict[str, set[tuple[str, int]]] = {}
        for term, lags in zip(x.terms, x.lags, strict=True):
            reads.setdefault(term, set()).update(lags)
        first, *others = reads
        of_outcome = [t for t in _from_outcome(source, panel) if t != first]
        of_treatment = [t for t in panel.built_from_treatment(x) if t not in of_outcome]
        covariates = [t for t in others if t not in of_outcome + of_treatment]
        time, slopes = set(source.time_key or ()), dict(formula.slopes)
        effects = [
            ":".join(map(quote, key))
            + (f"[{', '.join(map(quote, slopes[key]))}]" if key in slopes else "")
            for key in needed_effects(source, panel)
        ]
        absent = time.difference(*formula.effects)
        lists = (
            covariates,
            [t for t in covariates if {name for name, _ in reads[t]} == time],
            of_treatment,
            of_outcome,
            [
                t
                for t in of_outcome
                if any(k < 1 for name, k in reads[t] if name in panel.outcome_variables)
            ],
        )
        return cls(
            formula.outcome,
            texts[first],
            _as_value(texts[first]),
            " + ".join(effects),
            "".join(map(quote, absent)),
            absent == time and not (slopes or lists[1] or len(effects) > 1),
            *(tuple(texts[term] for term in terms) for terms in lists),
            instruments=instruments,
        )

    def formula(self, *terms: str) -> str:
        """Write a formula of `terms` and the covariates, with the user's effects."""
        right = " + ".join([*terms, *self.covariates])
        return f"{self.outcome} ~ {right} | {self.effects}"

    def with_periods(self) -> FormulaParts:
        """Add period effects if there are none, and drop the covariates they absorb."""
        return replace(
            self,
            effects=" + ".join(filter(None, [self.effects, self.period])),
            period="",
            covariates=tuple(t for t in self.covariates if t not in self.of_period),
        )


#: The name under which release 0.2 pickled it.
Wording = FormulaParts


def _written(value: object, name: str) -> str:
    """Write an argument in a call: column names as given, and arrays by `name`."""
    names = value if isinstance(value, list | tuple) else [value]
    named = len(names) < 3 and all(isinstance(n, str) for n in names)
    return repr(value) if named else name


def count_effective_clusters(
    panel: Panel, estimate: Estimate, request: Request
) -> float:
    """Return the smallest effective number of clusters among a regression's effects."""
    given = Clustering(panel, estimate, request)
    found = (estimate.working_variances(given.used(each)) for each in given.requested())
    counts = (effective_clusters(parts).min() for parts in found if parts is not None)
    return min(counts, default=float("inf"))


class Fitter(FormerlyPlain):
    """Writes and fits calls with the user's data, weights, subset and clusters.

    Each call is fitted once, and its warnings stay in its results.
    """

    def __init__(
        self, source: Source, common: Mapping[str, Any], groups: ColumnLike
    ) -> None:
        given = {k: v for k, v in common.items() if v is not None and k != "eval_env"}
        # Fits are made when they are asked for, so later edits must not reach them.
        self._common, self._groups = copy.deepcopy((given, groups))
        self._source = source
        self._fits: dict[str, PanelResults | ValueError] = {}

    def _stored_state(self) -> State:
        """Leave out the calls that were refused, which are simply tried again."""
        fits = {k: v for k, v in self._fits.items() if isinstance(v, PanelResults)}
        return {**vars(self), "_fits": fits}

    def text(self, call: Call) -> str:
        """Write a call, in which the frame is named ``data``."""
        arguments = [repr(call.formula), "data"]
        arguments += [f"{name}={value!r}" for name, value in call.options.items()]
        arguments += [f"{k}={_written(value, k)}" for k, value in self._common.items()]
        fitting = [repr(call.cov_type)] * (call.cov_type != "cluster")
        if self._groups is not None:
            fitting.append(f"cov_kwds={{'groups': {_written(self._groups, 'groups')}}}")
        return f"pte.{call.model}({', '.join(arguments)}).fit({', '.join(fitting)})"

    def model(self, call: Call) -> PanelModel:
        """Build a call's model."""
        source = self._source
        words = re.findall(r"[^\W\d]\w*", source.formula.text)
        names = {w: own for w in words if (own := source.scope.find(w)) is not None}
        arguments = {**call.options, **self._common, "eval_env": names}
        build = _MODELS[call.model].from_formula
        with held_warnings():
            return build(call.formula, source.frame.data, **arguments)

    def keep(self, call: Call, fit: PanelResults) -> None:
        """Record results that are already at hand, so that the call is not fitted again."""
        self._fits[self.text(call)] = fit

    def fit(self, call: Call) -> PanelResults:
        """Return a call's results, or raise what it raises."""
        if (text := self.text(call)) not in self._fits:
            kwds = None if self._groups is None else {"groups": self._groups}
            try:
                with held_warnings():
                    self._fits[text] = self.model(call).fit(call.cov_type, kwds)
            except REFUSALS as error:
                self._fits[text] = error.with_traceback(None)
        if isinstance(found := self._fits[text], ValueError):
            raise copy.copy(found)
        return found

    def regression(self, formula: str, **options: object) -> Call:
        """Return a call of `fe`, with small-sample errors where they matter."""
        plain = Call("fe", formula, options)
        corrected = replace(plain, cov_type="cluster-crv2")
        try:
            fit = self.fit(plain)
            effective = count_effective_clusters(
                fit._panel, fit._estimate, fit._request
            )
            if len(fit._request.ids) > 1 or effective >= MANY_CLUSTERS:
                return plain
            if self.text(corrected) not in self._fits:
                with held_warnings():
                    again = fit.get_robustcov_results(
                        "cluster-crv2", groups=self._groups
                    )
                self.keep(corrected, again)
        except REFUSALS:
            return plain
        return corrected


def _pieces(argument: str, width: int) -> list[str]:
    """Split an argument that is a long string into adjacent literals, which Python joins."""
    name, mark, text = argument.partition(argument[-1])
    if len(argument) <= width or mark not in "'\"":
        return [argument]
    value = ast.literal_eval(mark + text)
    room = max(width - len(name) - (len(text) - len(value)) - 1, 8)
    parts = textwrap.wrap(value, room, drop_whitespace=False)
    before, bar, after = value.partition("| ")
    if bar and max(len(before), len(bar + after)) <= room:
        parts = [before, bar + after]
    return [name * (j == 0) + repr(part) for j, part in enumerate(parts)]


def folded(call: str) -> str:
    """Indent a call and break it into lines that still run when pasted."""
    model, _, fitting = call.rpartition(").fit(")
    head, _, arguments = model.partition("(")
    words = []
    for argument in split(arguments, ","):
        *starts, last = _pieces(argument, _CODE_WIDTH - len(head) - 2)
        words += [*starts, f"{last},"]
    lines = [f"{head}({words[0]}"]
    for word in words[1:]:
        if len(lines[-1]) + len(word) < _CODE_WIDTH:
            lines[-1] += f" {word}"
        else:
            lines.append(f"    {word}")
    if len(closed := f"{lines[-1][:-1]}).fit({fitting}") <= _CODE_WIDTH:
        lines[-1] = closed
    else:
        lines.append(f").fit({fitting}")
    return textwrap.indent("\n".join(lines), "    ")
