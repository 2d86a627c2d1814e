"""A free model's many parameters in a few lines: as a matrix, or by their quartiles."""

import numpy as np

from factorjax.fitting.solution import Solution
from factorjax.likelihoods.selection import pair_numbers
from factorjax.models.entries import entries
from factorjax.tables import Table

#: A parameter with up to so many entries has a line for each.
_MOST_ENTRIES = 12
#: A symmetric matrix of up to so many variables is printed whole.
_MOST_IN_A_MATRIX = 12
_PLACES = {"least": 0, "lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75, "largest": 1}


def _matrix(solution: Solution, name: str) -> Table:
    estimates, errors = solution.estimates.params[name], solution.estimates.stderr[name]
    table = Table({"": list(solution.names)})
    for j, variable in enumerate(solution.names):
        table[variable or " "] = [
            f"{estimates[i, j]:.3g}" if i > j else "" if i == j else _error(errors[i, j])
            for i in range(len(solution.names))
        ]
    return table


def _error(value: float) -> str:
    return "(–)" if np.isnan(value) else f"({value:.2g})"


def shortened(solution: Solution, full: Table) -> tuple[Table, dict[str, Table], list[str]]:
    """Shorten the full table of parameters for a summary.

    Return the rows that are kept, any matrices by their headings, and a note on what was left out.
    """
    owners = np.array([entry.name for entry in entries(solution.parameters)])
    meanings, kept, matrices = list(full["meaning"]), [], {}
    for name, spec in solution.parameters.items():
        rows = np.flatnonzero(owners == name)
        if spec.symmetric and (edges := solution.frame.edges) is not None:
            kept += rows[pair_numbers(len(solution.names), edges)].tolist()
        elif len(rows) <= _MOST_ENTRIES or name not in solution.family.parameters():
            kept += rows.tolist()
        elif spec.symmetric and spec.shape[0] == len(solution.names) <= _MOST_IN_A_MATRIX:
            heading = f"{name}: estimates below the diagonal, and standard errors above it"
            matrices[heading] = _matrix(solution, name)
        else:
            order = rows[np.argsort(np.take(full["estimate"], rows), kind="stable")]
            for word, share in _PLACES.items():
                kept.append(row := order[round(share * (len(rows) - 1))])
                meanings[row] = f"{word} of {len(rows)}: {meanings[row]}".rstrip(": ")
    table = Table({k: [v[row] for row in kept] for k, v in (full | {"meaning": meanings}).items()})
    note = f"table() and the JSON list all {len(owners)} parameters, with their intervals."
    return table, matrices, [note] * (len(kept) < len(owners))
