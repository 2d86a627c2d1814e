"""GEV parameters as formulas in site and time covariates."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax.errors import InputError
from factorjax.margins.basis import Basis
from factorjax.margins.calendar_terms import DAY_OF_YEAR, SEASON

if TYPE_CHECKING:
    from factorjax.margins.scaling import ScalingGEV

NAMES = ("location", "scale", "shape")


def mentions(formula: str, name: str) -> bool:
    """Return whether a formula contains `name` as a whole word."""
    return name in formula and bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", formula))


@dataclass(frozen=True)
class GEV:
    """GEV margins whose parameters follow formulas, such as 'x + y + year'.

    Pass one as the `margins` of `fit_maxima` or `fit_margins`. A formula may use the columns of the
    sites, the data's row covariates such as `year`, `site`, and for dated rows `season`,
    `day_of_year` and `month`. None gives each site a value of its own, and '1' one value for all.
    See Coles (2001), chapters 3 and 6.

    Attributes:
        location: The formula of the location.
        scale: The formula of the scale.
        shape: The formula of the shape. A positive shape is a heavy tail.
        joint: Whether to fit margins and dependence together instead of margins first.
        log_scale: Whether the `scale` formula gives the logarithm of the scale.
        pooled: Whether each site's coefficients depart from the formulas, by a spatial process and
            a part of the site's own, as far as the data ask. None then stands for '1', and the
            scale's formula is in its logarithm. Pooled margins cannot be joint.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> fit = fj.fit_margins(gusts.data, fj.GEV(location="site + year", shape="1"))
    >>> {name: len(terms) for name, terms in fit.margins.terms.items()}
    {'location': 7, 'scale': 6, 'shape': 1}
    """

    location: str | None = None
    scale: str | None = None
    shape: str | None = None
    joint: bool = False
    log_scale: bool = False
    pooled: bool = False

    def __post_init__(self) -> None:
        for name in NAMES:
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"The {name} must be a formula such as 'x + y', or None.")
        if self.pooled and self.joint:
            raise InputError(
                "Pooled margins allow for the dependence already, and cannot be joint."
            )

    def reads(self, covariate: str) -> bool:
        """Return whether any of the formulas names a covariate.

        Args:
            covariate: The name of a column of the data or of the sites.
        """
        return any(mentions(getattr(self, name) or "", covariate) for name in NAMES)

    @classmethod
    def shifting(
        cls, covariate: str, *, shared: bool = False, joint: bool = False, pooled: bool = False
    ) -> "GEV":
        """Return margins whose location is linear in a covariate, as for temperatures.

        Args:
            covariate: The name of a covariate of the rows, such as the global mean temperature.
            shared: Whether all the variables have one slope, instead of one each.
            joint: Whether to fit the margins together with the dependence.
            pooled: Whether to pool the slopes, and the other parameters, between the sites.

        Returns:
            A `GEV` with that formula for its location, to pass as a fit's `margins`.

        >>> import factorjax as fj
        >>> fj.GEV.shifting("gmst").location
        'site * gmst'
        """
        name = covariate if _checked(covariate).isidentifier() else f"`{covariate}`"
        return cls(f"site {'+' if shared else '*'} {name}", joint=joint, pooled=pooled)

    @staticmethod
    def scaling(covariate: str, *, shared: bool = False, joint: bool = False) -> "ScalingGEV":
        """Return margins whose location and scale grow by one factor, as for rain.

        The factor is exponential in the covariate, and its rate is the parameter `growth`. These
        margins are for maxima in the upper tail, and cannot be pooled.

        Args:
            covariate: The name of a covariate of the rows, such as the global mean temperature.
            shared: Whether all the variables have one `growth`, instead of one each.
            joint: Whether to fit the margins together with the dependence.

        Returns:
            An `AbstractMargin` to pass as a fit's `margins`. Its parameters are `location`,
            `log_scale`, `shape` and `growth`.

        >>> import factorjax as fj
        >>> fj.GEV.scaling("gmst").columns
        ('gmst',)
        """
        from factorjax.margins.scaling import ScalingGEV

        return ScalingGEV(_checked(covariate), bool(shared), joint=bool(joint))


def _checked(covariate: Any) -> str:
    if not isinstance(covariate, str) or not covariate or "`" in covariate:
        raise InputError(f"The covariate must be a column's name, not {covariate!r}.")
    return covariate


class Design(NamedTuple):
    basis: Basis
    terms: tuple[str, ...]
    #: The `Terms` that build the same matrix from new covariates; None for one value a site.
    formula: Any

    @property
    def matrix(self) -> Float[np.ndarray, "rows d p"]:
        return self.basis.dense(len(self.terms))


def surface(basis: Any, coefficients: Any) -> Any:
    """Return the value at each row and site, from a `Basis`, a whole model matrix or None."""
    if basis is None:
        return coefficients
    return basis.times(coefficients) if isinstance(basis, Basis) else basis @ coefficients


def design_of(
    name: str,
    formula: str | None,
    by_site: Mapping[str, np.ndarray],
    by_row: Mapping[str, np.ndarray],
    fitted: Design | None = None,
    law: str = "GEV",
) -> Design:
    """Build the model matrix of one parameter's formula, or raise `InputError`.

    `by_site` includes the sites' names as `site`. If `fitted` is given, that design is extended to
    the new covariates.
    """
    sites = [str(site) for site in by_site["site"]]
    if formula is None:
        terms = tuple(sites) if fitted is None else fitted.terms
        if set(sites) - set(terms):
            formula = " + ".join([column for column in by_site if column != "site"][:2])
            raise InputError(
                f"The GEV {name} was fitted site by site, so it is unknown at new sites. If it "
                f"changes smoothly between them, fit formulas, as in margins=GEV({formula!r}, '1', "
                f"'1') (--location {formula!r} --scale 1 --shape 1); or let the data decide, with "
                "margins='pooled' (--margins pooled)."
            )
        number = {term: k for k, term in enumerate(terms)}
        places = np.array([[number[site]] for site in sites])
        return Design(Basis(np.ones((1, len(sites), 1)), places), terms, None)

    from factorjax.margins.terms import Terms

    try:
        cyclic = DAY_OF_YEAR in by_row and SEASON not in {*by_site, *by_row}
        parsed = Terms(formula, cyclic) if fitted is None else fitted.formula
        used = parsed.variables
        if unknown := used - by_site.keys() - by_row.keys():
            if min(unknown) in (SEASON, DAY_OF_YEAR):
                raise ValueError(f"{min(unknown)!r} needs rows that are dated within the year")
            raise ValueError(f"{min(unknown)!r} is not one of {', '.join([*by_site, *by_row])}")
        if twice := used & by_site.keys() & by_row.keys():
            raise ValueError(f"{min(twice)!r} is a column of both the sites and the data")
        rows = max((len(by_row[v]) for v in used & by_row.keys()), default=1)
        columns = {v: np.tile(by_site[v], rows) for v in used & by_site.keys()}
        columns |= {v: np.repeat(by_row[v], len(sites)) for v in used & by_row.keys()}
        basis, terms = parsed.basis(columns, rows, sites)
        if not terms:
            raise ValueError("it has no terms")
        if not np.isfinite(basis.values).all():
            j = np.argwhere(~np.isfinite(basis.values))[0, 1]
            raise ValueError(f"it is not finite at site {sites[j]!r}")
    # Python's parser, formulaic, pandas and SciPy each refuse a bad formula in their own way.
    except Exception as error:
        shown = formula if len(formula) < 200 else formula[:200] + "…"
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"The {law} {name} formula {shown!r} cannot be used: {cause}.") from None
    return Design(basis, terms, parsed)
