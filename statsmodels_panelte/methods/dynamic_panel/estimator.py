"""Difference and system GMM, as an Estimate."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ...inference.estimate import Description, Estimate, Sample
from ...inference.influence import Influence
from ...inference.regression import dropped_warning
from ...panel.data import Panel
from ...support.cautions import Caution, Cure
from ...support.errors import IdentificationError, PanelDataError, listing
from ...support.storage import Stored
from ...support.types import Array
from ..fixed_effects.dynamics import Dynamics, read_dynamics
from . import cautions
from .instruments import count_instruments
from .response import response_lags
from .solution import DynamicOptions, DynamicSolution, solve
from .specification import InstrumentSet
from .specification_tests import (
    Statistic,
    first_stage_f,
    hansen_tests,
    serial_correlation,
)

#: Below this first-stage F, instruments are weak. The evidence page shows why.
WEAK_F = 10.0
#: The level at which a test of the moments draws a warning.
_LEVEL = 0.01


@dataclass(frozen=True)
class DynamicFit(Stored):
    """What a dynamic panel fit reports beside its coefficients."""

    n_instruments: int
    collapsed: bool
    method: str
    hansen: Statistic
    difference_in_hansen: Statistic
    serial_correlation: list[Statistic]
    first_stage_f: dict[str, float]
    period_effects: pd.Series
    dynamics: Dynamics
    response_lags: tuple[dict[int, int], dict[int, int]] | None


def _bare_estimate(solution: DynamicSolution) -> Estimate:
    """Return the slopes and the system's intercept; the period effects are not reported."""
    panel, equations = solution.panel, solution.equations
    names = [panel.x.names[j] for j in equations.kept]
    causal = [
        panel.x.names[j] for j in equations.kept if panel.x.terms[j] == panel.x.terms[0]
    ]
    if equations.system:
        names.append(panel.x.intercept or "Intercept")
    basis = equations.basis[: len(names)]
    used = np.zeros(len(panel), dtype=bool)
    used[equations.rows] = True
    rows = np.flatnonzero(used)
    rows = rows[np.diff(panel.unit.codes[rows], prepend=-1) > 0]
    treated = None  # the movers, unless the equations in levels compare units too
    if equations.system:
        treated = np.flatnonzero(
            panel.x.values[:, equations.kept[: len(causal)]].any(axis=1)
        )
    needed = "later" if equations.transform.lead else "previous"
    return Estimate(
        params=equations.origin[: len(names)] + basis @ solution.step.params,
        names=names,
        causal=causal,
        influence=Influence(
            solution.influence[solution.active] @ basis.T, rows=rows, per_unit=True
        ),
        sample=Sample(
            used, {f"no {needed} period to subtract": int((~used).sum())}, treated
        ),
    )


def _strengths(
    solution: DynamicSolution, instruments: InstrumentSet
) -> dict[str, float]:
    """Return the first-stage F of each instrumented regressor."""
    names = [solution.panel.x.names[j] for j in solution.equations.kept]
    own = [name for name in instruments.instrumented(solution.panel) if name in names]
    values = first_stage_f(solution, [names.index(name) for name in own])
    return dict(zip(own, values.tolist(), strict=True))


def resampled_estimate(
    panel: Panel, instruments: InstrumentSet, options: DynamicOptions
) -> Estimate:
    """Estimate without the tests, which the bootstrap and the jackknife would not read."""
    return _bare_estimate(solve(panel, instruments, options))


def dynamic_estimate(
    panel: Panel, instruments: InstrumentSet, options: DynamicOptions
) -> Estimate[DynamicFit, Array]:
    """Estimate by difference or system GMM, test the moments, and describe the fit.

    The estimate's `details` are each unit's cluster, which the tests have allowed for.
    """
    solution = solve(panel, instruments, options)
    estimate, equations = _bare_estimate(solution), solution.equations
    strengths = _strengths(solution, instruments)
    dynamics, lags = read_dynamics(panel), response_lags(panel, estimate.names)
    if made := [name for name in instruments.prelagged if name in estimate.names]:
        obstacle = (
            f"needs the outcome's lags written with lag(), in place of {listing(made)}."
        )
        dynamics, lags = replace(dynamics, obstacle=obstacle), None
    hansen, difference = hansen_tests(solution, panel.unit_clusters)
    effects = equations.basis[len(estimate.names) :] @ solution.step.params
    fit = DynamicFit(
        n_instruments=len(solution.gmm.zx),
        collapsed=solution.collapsed,
        method=options.method,
        hansen=hansen,
        difference_in_hansen=difference,
        serial_correlation=serial_correlation(solution, panel.unit_clusters, [1, 2]),
        first_stage_f=strengths,
        period_effects=pd.Series(effects, panel.periods.levels[equations.periods]),
        dynamics=dynamics,
        response_lags=lags,
    )
    kind = "System" if options.system else "Difference"
    estimate.about = Description(
        estimand=_estimand(panel),
        label=("short run", "all units"),
        facts={
            "Estimator": f"{kind}, {options.method}",
            "Transform": options.transform,
            "Instruments": f"{fit.n_instruments:,}" + " (collapsed)" * fit.collapsed,
        },
        notes=_notes(solution, instruments, options, list(strengths)),
        warnings=[
            *dropped_warning(panel.x.names, equations.kept),
            *_cautions(solution, instruments, options, fit),
        ],
    )
    return estimate.with_record(fit, panel.unit_clusters.codes)


def _estimand(panel: Panel) -> str:
    term = panel.x.terms[0]
    if term in panel.built_from_outcome(panel.x):
        return (
            f"The dependence of {panel.outcome} on its own past, net of the unit effect, "
            "taken to be the same in all units."
        )
    return (
        f"The immediate effect of {term} on {panel.outcome}, with the other regressors "
        "held fixed, taken to be the same in all units and periods."
    )


def _notes(
    solution: DynamicSolution,
    instruments: InstrumentSet,
    options: DynamicOptions,
    instrumented: list[str],
) -> list[str]:
    """Say what instruments what, and above all which regressors are taken as exogenous."""
    panel, notes = solution.panel, []
    names = [panel.x.names[j] for j in solution.equations.kept]
    if exogenous := [name for name in names if name not in instrumented]:
        levels = " and to the unit effect" if options.system else ""
        notes.append(
            "Taken as strictly exogenous, that is, unrelated to past, present and future "
            f"errors{levels}: {', '.join(exogenous)}. If past outcomes move a regressor x, "
            "add lags(x, 1) to the third part; if the present error does, lags(x, 2)."
        )
    else:
        notes.append("No regressor is taken as strictly exogenous.")
    if instrumented:
        notes.append(f"Instrumented: {', '.join(instrumented)}.")
    if instruments.lagged:
        notes.append(
            f"GMM-style instruments: {', '.join(map(str, instruments.lagged))}."
        )
    if ordinary := [name for block in panel.blocks.values() for name in block.names]:
        notes.append(f"Other instruments, taken as exogenous: {', '.join(ordinary)}.")
    if solution.collapsed and options.collapse == "auto":
        notes.append(
            "The instruments were collapsed to one for each lag, since there would have "
            f"been {solution.full_count:,} for {solution.active.sum():,} units. "
            "collapse=False keeps one for each lag and period."
        )
    if solution.two_step:
        notes.append("Analytic standard errors have Windmeijer's correction.")
    return notes


def _stronger(
    panel: Panel, instruments: InstrumentSet, options: DynamicOptions
) -> Cure | None:
    """Return the collapsed system as a cure, if its instruments are strong in these data."""
    if panel.x.intercept is None:
        return None
    try:
        other = solve(panel, instruments, options._replace(system=True, collapse=True))
    except (IdentificationError, PanelDataError):
        return None
    if min(_strengths(other, instruments).values()) < WEAK_F:
        return None
    return Cure(collapse=True) if options.system else Cure(system=True, collapse=True)


def _cautions(
    solution: DynamicSolution,
    instruments: InstrumentSet,
    options: DynamicOptions,
    fit: DynamicFit,
) -> list[Caution]:
    found, panel, units = [], solution.panel, int(solution.active.sum())
    if too_many := fit.n_instruments > units / 2:
        fewer = count_instruments(panel, solution.equations, instruments, True)
        cure = Cure(collapse=True) if fewer <= units / 2 else None
        found.append(cautions.instrument_proliferation(fit.n_instruments, units, cure))
    if weak := [name for name, f in fit.first_stage_f.items() if f < WEAK_F]:
        exhausted = options.system and fit.collapsed
        found.append(
            cautions.weak_dynamic_instruments(
                names=weak,
                f=min(fit.first_stage_f.values()),
                system=options.system,
                has_set=len(fit.first_stage_f) == 1 and not too_many,
                cure=None if exhausted else _stronger(panel, instruments, options),
            )
        )
    if (pvalue := special.chdtrc(fit.hansen.df, fit.hansen.value)) < _LEVEL:
        found.append(cautions.dynamic_moments_rejected(float(pvalue)))
    pvalue = 2 * special.ndtr(-abs(fit.serial_correlation[1].value))
    second_lags = [v.name for v in instruments.lagged if v.first == 2]
    if second_lags and pvalue < _LEVEL:
        found.append(cautions.serially_correlated_errors(float(pvalue), second_lags[0]))
    return found
