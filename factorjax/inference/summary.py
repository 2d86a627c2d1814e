"""A fit as text, as HTML and as plain values."""

import textwrap
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from factorjax.inference.entries import Entry, entries, flatten
from factorjax.inference.problem import Problem
from factorjax.inference.tables import Table, cell, jsonable

if TYPE_CHECKING:
    from factorjax.inference.fit import Fit

_MOST_LINES = 60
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


def _shown(fit: "Fit") -> tuple[Table, list[str]]:
    full, notes = fit.table(), list(fit.notes)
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
    return "\n\n".join([head, repr(shown), *(textwrap.fill(note, 96) for note in notes)])


def html(fit: "Fit", with_notes: bool = True) -> str:
    shown, notes = _shown(fit)
    notes = notes if with_notes else notes[len(fit.notes) :]
    head = "<br>".join(f"<b>{name}:</b> {escape(value)}" for name, value in facts(fit).items())
    return f"<p>{head}</p>{shown._repr_html_()}" + "".join(f"<p>{escape(n)}</p>" for n in notes)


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
            "notes": fit.notes,
            "variables": fit.data.names,
            "n_rows": fit.n_rows,
            "threshold": fit.threshold,
            "margins": {
                "kind": fit.margins.kind,
                "params": fit.margins.params,
                "stderr": fit.margin_stderr,
            },
        }
    )
