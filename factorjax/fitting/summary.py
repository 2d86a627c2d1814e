"""A fit as text, as HTML and as plain values."""

import textwrap
from html import escape
from typing import Any

import numpy as np

from factorjax.fitting.solution import Solution
from factorjax.fitting.wald import wald_intervals
from factorjax.models.entries import entries
from factorjax.tables import Table, cell, jsonable

_MOST_LINES = 60
_MOST_VARIABLES = 12


def table(solution: Solution, level: float) -> Table:
    estimates = solution.estimates
    intervals = wald_intervals(solution.parameters, estimates, level)
    lower, upper = ({name: ends[side] for name, ends in intervals.items()} for side in (0, 1))
    return Table(
        parameter=list(solution.labels),
        meaning=[solution.problem.meaning(entry) for entry in entries(solution.parameters)],
        estimate=solution.flatten(estimates.params).tolist(),
        stderr=solution.flatten(estimates.stderr).tolist(),
        lower=solution.flatten(lower).tolist(),
        upper=solution.flatten(upper).tolist(),
    )


def _facts(solution: Solution) -> dict[str, str]:
    options, sites, values = solution.options, solution.sites, solution.problem.obs.values
    data = f"{len(values)} rows × {values.shape[1]} {'sites' if sites else 'variables'}"
    if missing := int(np.isnan(values).sum()):
        data += f", {missing} missing"
    if sites and sites.geographic:
        data += ", distances in km"
    return {
        "Model": f"{options.model.name} ({'spatial' if solution.problem.is_spatial else 'free'})",
        "Data": data,
        "Margins": solution.margins.description,
        **solution.extremes.facts(),
        "Likelihood": options.likelihood + ", in float32" * options.in_float32,
        "Log-likelihood": cell(solution.estimates.loglik),
        "Status": solution.estimates.status,
    }


def _margin_table(solution: Solution) -> Table | None:
    """What was fitted to each variable, or under formulas each coefficient, with its errors."""
    margins, (step, floor) = solution.margins, solution.margins.resolution or (None, None)
    params = {} if solution.options.joint else margins.params
    errors, terms = solution.margin_stderr(), margins.terms
    if any(labels != solution.names for labels in terms.values()):
        rows = [
            (name, *row)
            for name in params
            for row in zip(terms[name], params[name].tolist(), errors[name].tolist(), strict=True)
        ]
        heads = ("margin", "term", "estimate", "stderr")
        return Table(zip(heads, map(list, zip(*rows, strict=True)), strict=True)) if rows else None
    columns = solution.extremes.columns()
    for name, values in params.items():
        columns |= {margins.heading(name): values, f"se({name})": errors[name]}
    if step is not None and step.any():
        columns["step"] = step
    if floor is not None and np.isfinite(floor).any():
        columns["censored to"] = np.where(np.isfinite(floor), floor, np.nan)
    lists = {name: column.tolist() for name, column in columns.items()}
    return Table(variable=list(solution.names), **lists) if columns else None


def _digest(table: Table) -> Table:
    """A long table by variable as its least, median and largest values."""
    if "variable" not in table or len(table["variable"]) <= _MOST_VARIABLES:
        return table
    _, *names = table
    spans = {name: np.nanquantile(table[name], [0, 0.5, 1]).tolist() for name in names}
    spans = {name: span for name, span in spans.items() if not name.startswith("se(")}
    return Table({f"{len(table['variable'])} variables": ["least", "median", "largest"]} | spans)


def _sections(solution: Solution, every_variable: bool = False) -> dict[str, Table]:
    """The tables that follow the estimates, by their headings."""
    found = {}
    if margins := _margin_table(solution):
        found[solution.extremes.margins_heading] = margins if every_variable else _digest(margins)
    if not solution.failed:
        check = solution.tail_check()
        heading = (
            f"Tail dependence η in the top {100 * check.share:.2g}% of each variable "
            "(1 persists, 0.5 is independent)"
        )
        found[heading] = check.table()
    return found


def _shown(solution: Solution) -> tuple[Table, list[str]]:
    full, notes = table(solution, 0.95), solution.all_notes()
    columns: dict[str, list] = {name: list(column) for name, column in full.items()}
    for k in np.flatnonzero(~solution.estimates.free):
        columns["meaning"][k] = (columns["meaning"][k] + " (fixed)").strip()
        columns["stderr"][k] = columns["lower"][k] = columns["upper"][k] = None
    if not any(columns["meaning"]):
        del columns["meaning"]
    if len(solution.labels) > _MOST_LINES:
        notes.append(
            f"{len(solution.labels) - _MOST_LINES} more parameters are in table() and the JSON."
        )
    heads = {"lower": "95% lower", "upper": "95% upper"}
    return Table({heads.get(k, k): v[:_MOST_LINES] for k, v in columns.items()}), notes


def text(solution: Solution) -> str:
    shown, notes = _shown(solution)
    head = "\n".join(f"{name:<16}{value}" for name, value in _facts(solution).items())
    more = [f"{heading}\n{part!r}" for heading, part in _sections(solution).items()]
    return "\n\n".join([head, repr(shown), *more, *(textwrap.fill(note, 96) for note in notes)])


def html(solution: Solution, in_report: bool = False) -> str:
    """A report has the notes elsewhere, and room for every variable's margins."""
    shown, notes = _shown(solution)
    notes = notes[len(solution.all_notes()) :] if in_report else notes
    head = "<br>".join(
        f"<b>{name}:</b> {escape(value)}" for name, value in _facts(solution).items()
    )
    parts = [f"<p>{head}</p>", shown._repr_html_()]
    for heading, part in _sections(solution, in_report).items():
        parts += [f"<p><b>{escape(heading)}</b></p>", part._repr_html_()]
    return "".join(parts) + "".join(f"<p>{escape(note)}</p>" for note in notes)


def plain(solution: Solution) -> dict[str, Any]:
    options, estimates = solution.options, solution.estimates
    return jsonable(
        {
            "model": options.model.name,
            "kind": options.kind,
            "likelihood": options.likelihood,
            "status": estimates.status,
            "loglik": estimates.loglik,
            "params": estimates.params,
            "stderr": estimates.stderr,
            "notes": solution.all_notes(),
            "variables": solution.names,
            "n_rows": len(solution.extremes.rows),
            "threshold": solution.extremes.threshold,
            "margins": {
                "kind": solution.margins.kind,
                "params": solution.margins.params,
                "stderr": solution.margin_stderr(),
                "rounding": options.rounding,
                "censor": options.censor,
            },
            "tail_dependence": None if solution.failed else solution.tail_check().table(),
        }
    )
