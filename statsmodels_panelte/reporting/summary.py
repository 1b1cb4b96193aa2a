"""The contents of a result's ``summary()`` and ``summary2()``."""

from collections.abc import Sequence

import pandas as pd
from statsmodels.iolib.summary2 import summary_params

from ..support.errors import PanelDataError, counted
from .reported import Reported
from .tables import Grid, Report, Report2, figure, paired

_SLIM_FACTS = (
    "Dep. Variable",
    "Model",
    "Fixed effects",
    "Covariance Type",
    "No. Observations",
    "Rows dropped",
)


def header(results: Reported) -> dict[str, str]:
    """Count the rows, units, periods and movers, and name the standard errors."""
    panel, estimate = results._panel, results._estimate
    used = slice(None) if estimate.sample.used is None else estimate.sample.used
    effects = [
        effect.name + suffix
        for effect in panel.effects
        for suffix in ("", *(f"[{name}]" for name in effect.slope_names))
    ]
    facts = {
        "Dep. Variable": panel.outcome,
        "Model": type(results.model).__name__,
        "Fixed effects": ", ".join(effects) or "none",
        "Covariance Type": results.cov_type,
        **results._covariance.facts,
        "No. Observations": f"{results.nobs:,}",
        "Rows dropped": f"{sum(results.dropped.values()):,}",
    }
    if panel.has_units:
        units = panel.unit.any(used)
        facts[f"Units ({panel.unit.name})"] = f"{units.sum():,}"
        if panel.x.names:
            facts["Movers"] = (
                estimate.about.facts.get("Movers") or f"{panel.movers[units].sum():,}"
            )
    if panel.time is not None:
        periods = (
            estimate.about.facts.get("Periods") or f"{panel.time.any(used).sum():,}"
        )
        facts[f"Periods ({panel.time.name})"] = periods
    if results.model._source.weights is not None:
        facts["Sampling weights"] = results.model._source.weights[0]
    return facts | {k: v for k, v in estimate.about.facts.items() if k != "Periods"}


def notes(results: Reported, alpha: float) -> list[str]:
    """List what is printed under the table."""
    lines = [
        *results._summary_notes(alpha),
        f"Estimand: {results.estimand}",
        f"Assumptions: {results.model._assumptions}",
    ]
    lines.append(results._covariance.description)
    if results.dropped:
        reasons = (f"{counted(n, 'row')} ({why})" for why, n in results.dropped.items())
        lines.append(f"Dropped: {'; '.join(reasons)}.")
    return [
        *lines,
        *results._notes,
        *results._estimate.about.notes,
        *(f"Warning: {w}" for w in results._warnings),
    ]


def _parts(
    results: Reported, yname: str | None, xname: Sequence[str] | None, alpha: float
) -> tuple[dict[str, str], pd.DataFrame]:
    """Return the facts for the header and the table of coefficients."""
    if xname is not None and len(xname) != len(results.params):
        raise PanelDataError(
            f"`xname` must have one name for each of the {len(results.params)} "
            f"parameters; got {len(xname)}."
        )
    facts = results._facts() | ({"Dep. Variable": yname} if yname else {})
    columns = (results.params, results.bse, results.tvalues, results.pvalues)
    bounds = results.conf_int(alpha).to_numpy().reshape(-1, 2)
    table = summary_params(
        (results, *columns, bounds), alpha=alpha, use_t=results.use_t
    )
    if results.use_t and results._covariance.effective_df is not None:
        table["df"] = results.df_inference.to_numpy()
    return facts, table.set_axis(results.params.index if xname is None else list(xname))


def summary(
    results: Reported,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    slim: bool = False,
) -> Report:
    """Build the familiar two tables, and the notes."""
    facts, table = _parts(results, yname, xname, alpha)
    rows = [
        [figure(b), figure(se), figure(t, 3), f"{p:.3f}", figure(low), figure(high)]
        + [f"{df:.{int(df < 100)}f}" for df in own]
        for b, se, t, p, low, high, *own in table.to_numpy()
    ]
    columns = [
        "coef",
        "std err",
        *table.columns[2:4],
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        *table.columns[6:],
    ]
    grid = Grid(rows, columns, [str(name) for name in table.index])
    if slim:
        facts = {label: facts[label] for label in _SLIM_FACTS if label in facts}
        warnings = [f"Warning: {caution}" for caution in results._warnings]
        return Report(title or results.model._title, [paired(facts), grid], warnings)
    grids = [paired(facts), grid, *map(Grid.of_frame, results._summary_tables(alpha))]
    return Report(title or results.model._title, grids, notes(results, alpha))


def summary2(
    results: Reported,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Report2:
    """Build the same content as `summary`, in the form of statsmodels' ``summary2``."""
    facts, table = _parts(results, yname, xname, alpha)
    report = Report2()
    report.add_title(title or results.model._title)
    report.add_dict({f"{label}:": value for label, value in facts.items()})
    if len(table):
        report.add_df(table, float_format=float_format)
    for further in results._summary_tables(alpha):
        report.add_df(further, float_format=float_format)
    for note in notes(results, alpha):
        report.add_text(note)
    return report
