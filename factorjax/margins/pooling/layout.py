"""`Layout`: how one parameter's formula splits into fields over the sites.

There is one field for the level at each site, and one for the slope of each row term.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from factorjax.errors import InputError
from factorjax.margins.base import Covariates
from factorjax.margins.basis import Basis
from factorjax.margins.formulas import Design, design_of

_SITE = r"(?<![\w.`])(?:C\(site\)|site)(?![\w.`])"


class Layout(NamedTuple):
    name: str
    law: str
    formula: str
    design: Design
    #: The design's columns that differ between rows and not between sites, and their means.
    of_rows: Int[np.ndarray, " q"]
    means: Float[np.ndarray, " q"]
    #: One fitted site, and the fitted rows.
    site: Covariates
    rows: Covariates
    #: For each field: from a site's coefficients of the design's columns to the field's terms.
    to_terms: list[np.ndarray]

    @classmethod
    def of(
        cls, name: str, law: str, formula: str | None, by_site: Covariates, by_row: Covariates
    ) -> "Layout":
        """Build the layout of one parameter's formula.

        Every site has coefficients of its own anyway, so `site` in a formula stands for 1.
        """
        formula = re.sub(
            _SITE, "1", re.sub(rf"{_SITE}\s*[*:/]\s*|\s*[*:]\s*{_SITE}", "", formula or "1")
        )
        design = design_of(name, formula, by_site, by_row, None, law)
        matrix = design.basis.values
        by_rows, by_sites = (np.ptp(matrix, axis).any(0) for axis in (0, 1))
        of_rows, site = np.flatnonzero(by_rows & ~by_sites), {k: v[:1] for k, v in by_site.items()}
        rows = {k: by_row[k] for k in design.formula.variables & by_row.keys()}
        found = cls(
            name, law, formula, design, of_rows, matrix[:, 0, of_rows].mean(0), site, rows, []
        )
        for own in found._coefficients(matrix):
            size = np.maximum(np.abs(own).max(0), 1e-9 * np.abs(matrix).max((0, 1)).clip(1e-290))
            _, sizes, axes = np.linalg.svd(own / size * (np.abs(own).max(0) >= size), False)
            kept = sizes > 1e-7 * sizes[0]
            found.to_terms.append(
                (np.abs(own).max(0) >= size)[:, None] * axes[kept].T / sizes[kept] / size[:, None]
            )
        return found

    def basis(self, by_row: Covariates | None = None) -> Float[np.ndarray, "#n 1+q"]:
        """Return what a site's coefficients multiply in these rows; by default, the fitted ones."""
        design = self.design if by_row is None else self._at(self.site, by_row)
        columns = design.basis.values[:, 0, self.of_rows]
        return np.column_stack([np.ones(len(columns)), columns])

    @property
    def centring(self) -> Float[np.ndarray, "1+q 1+q"]:
        """Return the matrix that takes a site's fields to its coefficients.

        The first field is the level at the mean of the covariates.
        """
        found = np.eye(len(self.means) + 1)
        found[0, 1:] = -self.means
        return found

    def _at(self, by_site: Covariates, by_row: Covariates) -> Design:
        return design_of(self.name, self.formula, by_site, by_row, self.design, self.law)

    def _coefficients(self, matrix: Float[np.ndarray, "#n d p"]) -> Float[np.ndarray, "1+q d p"]:
        """Return each column of a model matrix as coefficients of the fields at each site."""
        basis, flat = self.basis() @ self.centring, matrix.reshape(len(matrix), -1)
        found, _, rank, _ = np.linalg.lstsq(basis, flat)
        if (
            rank < basis.shape[1]
            or (np.abs(flat - basis @ found) > 1e-7 * np.abs(flat).max(0) + 1e-300).any()
        ):
            raise InputError(
                f"The pooled {self.law} {self.name} formula {self.formula!r} cannot be used: each "
                "covariate of the rows needs a term by itself, and those must not be collinear."
            )
        return found.reshape(-1, *matrix.shape[1:])

    def terms(self, by_site: Covariates | None = None) -> list[Float[np.ndarray, "d p"]]:
        """Return the terms of each field's formula at these sites; by default, the fitted ones."""
        design = self.design if by_site is None else self._at(by_site, self.rows)
        return [*map(np.matmul, self._coefficients(design.basis.values), self.to_terms)]

    def labels(self) -> list[str]:
        """Return the name of each field."""
        return [self.name, *(f"{self.name}:{self.design.terms[k]}" for k in self.of_rows)]

    def by_site(self, names: tuple[str, ...], by_row: Covariates | None = None) -> Design:
        """Return the design in which each of these sites has the coefficients of `basis`."""
        basis, own = (
            self.basis(by_row),
            ("Intercept", *(self.design.terms[k] for k in self.of_rows)),
        )
        values = np.broadcast_to(basis[:, None], (len(basis), len(names), len(own)))
        terms = (
            names if len(own) == 1 else tuple(f"{site}: {term}" for site in names for term in own)
        )
        return Design(
            Basis(values, np.arange(len(terms)).reshape(len(names), -1)), terms, self.design.formula
        )


def layouts_of(
    names: Sequence[str], law: str, spec: Any, by_site: Covariates, by_row: Covariates
) -> tuple[Layout, ...]:
    """Return the layout of each named formula of `spec`. Equal formulas are parsed once."""
    known: dict[str | None, Layout] = {}
    for name in names:
        if (formula := getattr(spec, name)) not in known:
            known[formula] = Layout.of(name, law, formula, by_site, by_row)
    return tuple(known[getattr(spec, name)]._replace(name=name) for name in names)
