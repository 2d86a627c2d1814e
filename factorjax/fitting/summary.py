"""A fit as text, as HTML and as plain values."""

import textwrap
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from factorjax.models.entries import Entry, entries, flatten
from factorjax.problem.problem import Problem
from factorjax.tables import Table, cell, jsonable

if TYPE_CHECKING:
    from factorjax.fitting.result import Fit

_MOST_LINES = 60
_MOST_VARIABLES = 12
_MARGINS = {
    "frechet": "unit Fréchet",
    "pareto": "unit Pareto",
    "ranks": "ranks",
    "gpd": "ranks with GPD tails",
}


def meaning(problem: Problem, entry: Entry) -> str:
    """What an entry of a vector or matrix refers to."""
    name, index = entry
    if not index:
        return ""
    if problem.options.joint and name in problem.margins.params:
        return problem.margins.terms[name][index[0]]  # type: ignore[attr-defined]
    return problem.family.meaning(name, index, problem.obs.names)


def table(fit: "Fit", level: float) -> Table:
    parameters, interval = fit._problem.parameters, fit.confint(level)
    ends = [flatten(parameters, {k: v[side] for k, v in interval.items()}) for side in (0, 1)]
    return Table(
        parameter=list(fit.labels),
        meaning=[meaning(fit._problem, entry) for entry in entries(parameters)],
        estimate=flatten(parameters, fit.params).tolist(),
        stderr=flatten(parameters, fit.stderr).tolist(),
        lower=ends[0].tolist(),
        upper=ends[1].tolist(),
    )


def facts(fit: "Fit") -> dict[str, str]:
    options, (n, d) = fit._problem.options, fit.data.values.shape
    missing, form = int(np.isnan(fit.data.values).sum()), "spatial" if fit.sites else "free"
    data = (
        f"{n} rows × {d} {'sites' if fit.sites else 'variables'}"
        + f", {missing} missing" * bool(missing)
    )
    steps = "fitted jointly" if options.joint else "fitted first"
    lines = {
        "Model": f"{fit.model.name} ({form})",
        "Data": data + ", distances in km" * bool(fit.sites and fit.sites.geographic),
        "Margins": _MARGINS.get(fit.margins.kind, f"GEV, {steps}"),
    }
    if fit.kind == "exceedances":
        by = "value" if options.quantile is None else f"quantile {options.quantile}"
        lines["Exceedances"] = f"{fit.n_rows} rows in the {options.tail} tail, by {by}"
    lines["Likelihood"] = fit.likelihood + ", in float32" * (options.precision == "float32")
    return lines | {"Log-likelihood": cell(fit.loglik), "Status": fit.status}


def margin_table(fit: "Fit") -> Table | None:
    """What was fitted to each variable, or under formulas each coefficient, with its errors."""
    margins, (step, floor) = fit.margins, fit.margins._resolution or (None, None)
    params = {} if fit._problem.options.joint else margins.params
    errors, terms = fit.margin_stderr, getattr(margins, "terms", {})
    if any(labels != fit.data.names for labels in terms.values()):
        rows = [
            (name, *row)
            for name in params
            for row in zip(terms[name], params[name].tolist(), errors[name].tolist(), strict=True)
        ]
        heads = ("margin", "term", "estimate", "stderr")
        return Table(zip(heads, map(list, zip(*rows, strict=True)), strict=True)) if rows else None
    columns: dict[str, Any] = {}
    if (rule := fit._problem.rule) is not None:
        over = (fit._problem.series.values > rule.value).sum(0)
        columns |= {"threshold": fit.threshold, "exceedances": over}
    for name, values in params.items():
        logged = name == "scale" and getattr(fit._problem.options.margins, "log_scale", False)
        columns |= {"log " * logged + name: values, f"se({name})": errors[name]}
    if step is not None and step.any():
        columns["step"] = step
    if floor is not None and np.isfinite(floor).any():
        columns["censored to"] = np.where(np.isfinite(floor), floor, np.nan)
    lists = {name: column.tolist() for name, column in columns.items()}
    return Table(variable=list(fit.data.names), **lists) if columns else None


def _digest(table: Table) -> Table:
    """A long table by variable as its least, median and largest values."""
    if "variable" not in table or len(table["variable"]) <= _MOST_VARIABLES:
        return table
    _, *names = table
    spans = {name: np.nanquantile(table[name], [0, 0.5, 1]).tolist() for name in names}
    spans = {name: span for name, span in spans.items() if not name.startswith("se(")}
    return Table({f"{len(table['variable'])} variables": ["least", "median", "largest"]} | spans)


def sections(fit: "Fit", every_variable: bool = False) -> dict[str, Table]:
    """The tables that follow the estimates, by their headings."""
    found = {}
    if margins := margin_table(fit):
        heading = "Margins" + " and thresholds" * (fit.kind == "exceedances")
        found[heading] = margins if every_variable else _digest(margins)
    if fit.status != "failed":
        premise = fit._premise()
        heading = (
            f"Tail dependence η in the top {100 * premise.share:.2g}% of each variable "
            "(1 persists, 0.5 is independent)"
        )
        found[heading] = premise.table()
    return found


def _shown(fit: "Fit") -> tuple[Table, list[str]]:
    full, notes = fit.table(), fit._all_notes()
    columns: dict[str, list] = {name: list(column) for name, column in full.items()}
    for k in np.flatnonzero(~fit._free):
        columns["meaning"][k] = (columns["meaning"][k] + " (fixed)").strip()
        columns["stderr"][k] = columns["lower"][k] = columns["upper"][k] = None
    if not any(columns["meaning"]):
        del columns["meaning"]
    if len(fit.labels) > _MOST_LINES:
        notes.append(
            f"{len(fit.labels) - _MOST_LINES} more parameters are in table() and the JSON."
        )
    heads = {"lower": "95% lower", "upper": "95% upper"}
    return Table({heads.get(k, k): v[:_MOST_LINES] for k, v in columns.items()}), notes


def text(fit: "Fit") -> str:
    shown, notes = _shown(fit)
    head = "\n".join(f"{name:<16}{value}" for name, value in facts(fit).items())
    more = [f"{heading}\n{table!r}" for heading, table in sections(fit).items()]
    return "\n\n".join([head, repr(shown), *more, *(textwrap.fill(note, 96) for note in notes)])


def html(fit: "Fit", in_report: bool = False) -> str:
    """A report has the notes elsewhere, and room for every variable's margins."""
    shown, notes = _shown(fit)
    notes = notes[len(fit._all_notes()) :] if in_report else notes
    head = "<br>".join(f"<b>{name}:</b> {escape(value)}" for name, value in facts(fit).items())
    parts = [f"<p>{head}</p>", shown._repr_html_()]
    for heading, table in sections(fit, in_report).items():
        parts += [f"<p><b>{escape(heading)}</b></p>", table._repr_html_()]
    return "".join(parts) + "".join(f"<p>{escape(note)}</p>" for note in notes)


def plain(fit: "Fit") -> dict[str, Any]:
    return jsonable(
        {
            "model": fit.model.name,
            "kind": fit.kind,
            "likelihood": fit.likelihood,
            "status": fit.status,
            "loglik": fit.loglik,
            "params": fit.params,
            "stderr": fit.stderr,
            "notes": fit._all_notes(),
            "variables": fit.data.names,
            "n_rows": fit.n_rows,
            "threshold": fit.threshold,
            "margins": {
                "kind": fit.margins.kind,
                "params": fit.margins.params,
                "stderr": fit.margin_stderr,
                "rounding": fit._problem.options.rounding,
                "censor": fit._problem.options.censor,
            },
            "tail_dependence": None if fit.status == "failed" else fit._premise().table(),
        }
    )
