"""The sentences of a diagnosis: the advice at its top, and the notes under its tables."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..methods.dynamic_panel.cautions import weak_dynamic_instruments
from ..reporting.tables import figure
from ..support.cautions import Caution
from ..support.errors import listing
from .advice import Verdict
from .calls import REFUSALS, folded
from .candidates import joined
from .case import Case
from .disagreement import Disagreement, disagreements

LIMITS = (
    "No test can show that there is no unobserved confounder that changes over time, and "
    "all of these methods assume so. A test that does not reject may only lack power. "
    "Feedback and anticipation can set off the other tests too."
)
_FURTHER = (
    "To go further, look for what decides the timing of treatment. You could add a "
    "covariate, compare within regions ('| unit + region:time'), give each unit a trend "
    "('| unit[time] + time'), or use an instrument in fe."
)
#: With fewer treated clusters than this, the advice names the placebo test.
_FEW_TREATED = 5
#: How a sentence describes a main effect, by the first word of its label.
_EFFECTS = {
    "mean": "It is the {}.",
    "total": "It is the total effect per unit of treatment.",
    "period": "It is the effect in the {}.",
    "first": "It is the effect in the {}.",
    "long": "It is the effect in the {}.",
}


def _grouped(texts: Mapping[str, str]) -> dict[str, list[str]]:
    """List the names that share each text."""
    names: dict[str, list[str]] = {}
    for name, text in texts.items():
        names.setdefault(text, []).append(name)
    return names


def _spelled(row: pd.Series, alpha: float) -> str:
    """Word an estimate with its standard error and its confidence interval."""
    estimate, error, low, high = map(
        figure, row[["estimate", "std_err", "ci_low", "ci_high"]]
    )
    return (
        f"{estimate} (std err {error}; {100 * (1 - alpha):g}% interval {low} to {high})"
    )


def _code_rows(call: str) -> list[list[str]]:
    """Lay out a call as rows without a label, so that it can be copied as a block."""
    return [["", line[4:]] for line in folded(call).splitlines()]


def doubt_notes(reasons: Mapping[str, str]) -> Iterator[str]:
    """Word the objection to each method, with one note for those that share it."""
    for reason, names in _grouped(reasons).items():
        if len(names) > 1 and reason.startswith("It "):
            reason = f"Each {reason.removeprefix('It ')}"
        yield f"In doubt: {joined(names)}. {reason}"


def check_notes(skipped: Mapping[str, str], how: Mapping[str, str]) -> Iterator[str]:
    """Say what each test looked at, or why it was skipped."""
    for name, text in how.items():
        if text:
            yield f"The {name} test looks at {text}."
    for note, names in _grouped(skipped).items():
        if note:
            tests = "tests were" if len(names) > 1 else "test was"
            yield f"The {joined(names)} {tests} skipped. {note.removeprefix('Skipped. ')}"


@dataclass
class AdviceText:
    """Words the verdicts. The warnings in `said` are printed elsewhere, and left out."""

    verdicts: Mapping[str, Verdict]
    case: Case
    alpha: float
    said: list[Caution]
    pretrend_found: bool

    @cached_property
    def _twins(self) -> dict[str, str]:
        """For each standing method, the first one that has the same estimate."""
        found = {
            name: each.effect["estimate"]
            for name, each in self.verdicts.items()
            if each.effect is not None
        }
        return {
            name: next(k for k in found if np.isclose(found[k], own, 1e-7, 0))
            for name, own in found.items()
        }

    @cached_property
    def distinct(self) -> dict[str, Any]:
        """The standing methods' verdicts, less those that repeat an earlier estimate."""
        return {name: self.verdicts[name] for name in self._twins.values()}

    @cached_property
    def _disagreements(self) -> list[Disagreement]:
        return disagreements(
            self.distinct, self.case.adoption.mover_clusters, self.alpha
        )

    def _warnings(self, name: str) -> list[Caution]:
        """List a standing method's warnings that are not printed elsewhere."""
        return [
            each for each in self.distinct[name].fit._warnings if each not in self.said
        ]

    def _warning_notes(self) -> Iterator[str]:
        """Word each kind of warning once, for the first method that gives it."""
        by_kind: dict[str, dict[str, list[Caution]]] = {}
        for name in self.distinct:
            for each in self._warnings(name):
                by_kind.setdefault(each.kind, {}).setdefault(name, []).append(each)
        for by_name in by_kind.values():
            first, *others = by_name
            also = (
                f" There is a similar warning for {joined(others)}." if others else ""
            )
            yield f"Warning for {first}: {' '.join(map(str, by_name[first]))}{also}"

    # The top of the summary

    def lead(self) -> list[list[str]]:
        """Return the labelled rows that say what to do."""
        if not self.distinct:
            return self._without_a_method()
        name, best = next(iter(self.distinct.items()))
        estimate = f"{_spelled(best.effect, self.alpha)}."
        if (label := best.effect.name) not in best.fit.params.index:
            estimate += f" {_EFFECTS.get(label.split()[0], '').format(label)}"
        rows = [
            ["Advice:", f"Use {name}. {best.reason}"],
            *_code_rows(best.call),
            ["Estimate:", estimate.strip()],
            ["Caution:", " ".join(self._cautions(name))],
            ["Limits:", best.limits],
        ]
        return [row for row in rows if row[1]]

    def _cautions(self, name: str) -> Iterator[str]:
        """Word what a reader must know before using the recommended estimate."""
        if self._disagreements:
            first, second, pvalue = self._disagreements[0]
            a, b = (
                figure(self.distinct[k].effect["estimate"]) for k in (first, second)
            )
            test = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
            if np.isnan(pvalue):
                test = "their intervals do not overlap"
            own = "" if first == name else f", and {first} gives {a}"
            yield f"The methods disagree: {second} gives {b}{own} ({test})."
        if self.pretrend_found and name not in ("did", "synthetic did"):
            yield "It takes the pretrend to be feedback, which no test can confirm."
        if self._left_out(name):
            yield f"It leaves out {listing(self.case.parts.of_outcome)}; the notes say why."
        if any(each.is_a(weak_dynamic_instruments) for each in self._warnings(name)):
            yield "Its instruments are weak; read the warning in the notes."
        elif self._warnings(name):
            yield "Its fit gives a warning, which is in the notes."

    def _left_out(self, name: str) -> bool:
        """Tell whether a method's call lacks the formula's terms built from the outcome."""
        return any(
            t not in self.verdicts[name].call for t in self.case.parts.of_outcome
        )

    def _without_a_method(self) -> list[list[str]]:
        """Say that no method stands, and bound the effect if an event study runs."""
        text = "No method is left standing, so report no single estimate as causal."
        if (call := self.case.study_for_bounds()) is not None:
            with suppress(*REFUSALS):
                wide = (
                    self.case.fitter.fit(call).sensitivity(1, alpha=self.alpha).iloc[0]
                )
                bounds = (
                    f"The effect lies from {figure(wide['ci_low'])} to "
                    f"{figure(wide['ci_high'])}, if the "
                    "trends part no faster after the switch than before it."
                )
                return [
                    [
                        "Advice:",
                        f"{text} Report the bounds of sensitivity() on this fit:",
                    ],
                    *_code_rows(self.case.fitter.text(call)),
                    ["Bounds:", bounds],
                    ["Next:", _FURTHER],
                ]
        return [["Advice:", f"{text} The notes say why."], ["Next:", _FURTHER]]

    # The notes

    def _next_steps(self, name: str) -> Iterator[str]:
        """Word what else the recommended fit can report."""
        fit, alpha = self.distinct[name].fit, self.alpha
        if (dynamics := getattr(fit._stats, "dynamics", None)) and dynamics.outcome:
            try:
                effect = _spelled(fit.long_run(alpha).iloc[0], alpha)
                yield f"The effect of a lasting change, from long_run(), is {effect}."
            except REFUSALS as error:
                yield str(error)
        if getattr(fit, "_event_study", None) is not None:
            with suppress(*REFUSALS):
                if bound := fit.sensitivity(0, alpha=alpha).attrs["breakdown"]:
                    yield (
                        f"The interval of {name} would reach zero if the trends parted in "
                        f"each period by {bound:.0%} of their largest step before the "
                        "switch. See sensitivity()."
                    )
        few = self.case.adoption.mover_clusters < _FEW_TREATED
        if few and hasattr(fit, "placebo_pvalues"):
            yield (
                "With so few treated clusters, also report placebo_pvalues(), which needs "
                "no standard error."
            )

    def _about_disagreement(self) -> Iterator[str]:
        if not self._disagreements:
            return
        others = [
            f"{each.first} with {each.second}" for each in self._disagreements[1:]
        ]
        also = f"These disagree too: {joined(others)}. " if others else ""
        yield (
            f"{also}Methods can disagree because they average over different units or "
            "periods, or because an assumption of one of them fails. Report both "
            "estimates; compare() says what each one is."
        )

    def _about_terms(self) -> Iterator[str]:
        parts = self.case.parts
        if parts.of_outcome:
            names = ["The tests", *filter(self._left_out, self.distinct)]
            yield (
                f"{joined(names)} leave out {listing(parts.of_outcome)}. The treatment "
                "moves the outcome, so holding it fixed would hide part of the effect."
            )
        if parts.covariates:
            yield (
                "Check for yourself that the treatment does not move the covariates: "
                f"{listing(parts.covariates)}."
            )

    def _limits(self, name: str) -> str:
        """Word a method's limits, referring back if its assumptions were already given."""
        limits = self.distinct[name].limits
        assumed = limits.partition(". ")[0].removesuffix(".")
        first = next(
            k for k, each in self.distinct.items() if each.limits.startswith(assumed)
        )
        if not assumed or first == name:
            return limits
        return f"Its assumptions are those of {first}{limits.removeprefix(assumed)}"

    def notes(self) -> Iterator[str]:
        """Word the next steps, the alternatives, and the methods in doubt."""
        for place, (name, each) in enumerate(self.distinct.items()):
            if place:
                yield f"Alternative: {name}. {each.reason} {self._limits(name)}".strip()
                yield folded(each.call)
            else:
                yield from self._next_steps(name)
                yield from self._about_disagreement()
                yield from self._warning_notes()
        for name, twin in self._twins.items():
            if name != twin:
                yield f"Here {name} gives the same estimate as {twin}."
        in_doubt = {k: v.reason for k, v in self.verdicts.items() if not v.standing}
        yield from doubt_notes(in_doubt)
        if in_doubt:
            yield "To see the estimates that are in doubt, call compare(doubtful=True)."
        yield from self._about_terms()
