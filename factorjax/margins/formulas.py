"""GEV parameters as formulas in site and time covariates."""

import ast
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax.errors import InputError

NAMES = ("location", "scale", "shape")
_FUNCTIONS = {name: getattr(np, name) for name in ("log", "exp", "sqrt", "sin", "cos", "abs")}
_TRANSFORMS = {"C", "I", "poly", "bs", "cr", "cc", "center", "scale"}
_SYNTAX = (
    ast.Expression, ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare,
    ast.operator, ast.unaryop, ast.cmpop, ast.keyword, ast.List,
)  # fmt: skip


@dataclass(frozen=True)
class GEV:
    """GEV margins whose parameters follow formulas, such as 'x + y + year'.

    A formula may use the columns of the sites, the data's row covariates such as `year`, and
    `site`. None gives each site a value of its own, and '1' one value for all. A positive shape
    is a heavy tail.

    Attributes:
        joint: Whether to fit margins and dependence together instead of margins first.
        log_scale: Whether the `scale` formula gives the logarithm of the scale.

    >>> GEV(location="x + y", scale="x + y", shape="1", joint=True).joint
    True
    """

    location: str | None = None
    scale: str | None = None
    shape: str | None = None
    joint: bool = False
    log_scale: bool = False

    def __post_init__(self) -> None:
        for name in NAMES:
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"The {name} must be a formula such as 'x + y', or None.")


class Design(NamedTuple):
    """An axis of length 1 in `matrix` means that nothing varies over rows."""

    matrix: Float[np.ndarray, "rows d p"]
    terms: tuple[str, ...]
    #: What formulaic needs to build the same terms from new covariates; None for one value a site.
    spec: Any


def _variables(formula: Any) -> set[str]:
    """The names a formula reads. Formulas travel in saved files, so they may not run other code."""
    names = set()
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.add(factor.expr)
        elif factor.eval_method.value == "python":
            nodes = list(ast.walk(ast.parse(factor.expr, mode="eval")))
            called = [node.func for node in nodes if isinstance(node, ast.Call)]
            allowed = _TRANSFORMS | _FUNCTIONS.keys()
            if not all(isinstance(node, (*_SYNTAX, ast.Call)) for node in nodes) or not all(
                isinstance(f, ast.Name) and f.id in allowed for f in called
            ):
                raise ValueError(f"only arithmetic and {', '.join(sorted(allowed))} are allowed")
            names |= {n.id for n in nodes if isinstance(n, ast.Name) and n not in called}
    return names


def design_of(
    name: str,
    formula: str | None,
    by_site: Mapping[str, np.ndarray],
    by_row: Mapping[str, np.ndarray],
    fitted: Design | None = None,
) -> Design:
    """`by_site` includes `site`, the names. `fitted` is a design to extend to these covariates."""
    sites = [str(site) for site in by_site["site"]]
    if formula is None:
        terms = tuple(sites) if fitted is None else fitted.terms
        for site in sorted(set(sites) - set(terms))[:1]:
            raise InputError(
                f"The GEV {name} was fitted site by site, so it is unknown at {site!r}. Fit it by "
                "a formula to reach new sites."
            )
        return Design(
            (np.array(sites)[None, :, None] == np.array(terms)).astype(float), terms, None
        )

    import formulaic
    import pandas as pd

    try:
        parsed = formulaic.Formula(formula)
        used = _variables(parsed)
        for unknown in sorted(used - by_site.keys() - by_row.keys())[:1]:
            raise ValueError(f"{unknown!r} is not one of {', '.join([*by_site, *by_row])}")
        for twice in sorted(used & by_site.keys() & by_row.keys())[:1]:
            raise ValueError(f"{twice!r} is a column of both the sites and the data")
        rows = max((len(by_row[v]) for v in used & by_row.keys()), default=1)
        columns = {v: np.tile(by_site[v], rows) for v in used & by_site.keys()}
        columns |= {v: np.repeat(by_row[v], len(sites)) for v in used & by_row.keys()}
        frame = pd.DataFrame(columns, index=range(rows * len(sites)))
        source = parsed if fitted is None else fitted.spec
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            built = source.get_model_matrix(frame, context=_FUNCTIONS, na_action="raise")
        matrix = np.asarray(built, float).reshape(rows, len(sites), -1)
        for _, j, _ in np.argwhere(~np.isfinite(matrix))[:1]:
            raise ValueError(f"it is not finite at site {sites[j]!r}")
    except (
        formulaic.errors.FormulaicError,
        Warning,
        ValueError,
        SyntaxError,
        AttributeError,
    ) as error:
        raise InputError(f"The GEV {name} formula {formula!r} cannot be used: {error}.") from None
    return Design(matrix, tuple(built.model_spec.column_names), built.model_spec)
