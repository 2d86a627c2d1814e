"""GEV margins: site by site, or as surfaces in covariates."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.errors import InputError
from factorjax.margins import extreme_value as ev
from factorjax.margins.base import AbstractMargins, Arrays
from factorjax.margins.formulas import GEV, NAMES, Design, design_of


@final
class Surfaces(eqx.Module):
    """From coefficients to location, scale and shape in every cell."""

    matrices: tuple[Float[Leaf, "rows d p"], ...]
    log_scale: bool = eqx.field(static=True)

    def __call__(self, params: Mapping[str, Any], xp: ModuleType = jnp) -> tuple[Any, Any, Any]:
        location, scale, shape = (m @ params[k] for m, k in zip(self.matrices, NAMES, strict=True))
        return location, xp.exp(scale) if self.log_scale else scale, shape


@dataclass(frozen=True, eq=False, repr=False)
class Gev(AbstractMargins):
    """`params` holds the coefficients of `terms`: for margins by site, one value a site."""

    kind: ClassVar[str] = "gev"
    _spec: GEV
    _designs: tuple[Design, ...]
    _errors: Arrays

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        """What each coefficient in `params` multiplies."""
        return {name: design.terms for name, design in zip(NAMES, self._designs, strict=True)}

    @functools.cached_property
    def _surfaces(self) -> Surfaces:
        return Surfaces(tuple(design.matrix for design in self._designs), self._spec.log_scale)

    def _at(self, by_site: Mapping[str, np.ndarray], by_row: Mapping[str, np.ndarray]) -> "Gev":
        """The same margins at other sites or times. They no longer match the fitted data."""
        designs = tuple(
            design_of(name, getattr(self._spec, name), by_site, by_row, design)
            for name, design in zip(NAMES, self._designs, strict=True)
        )
        moved = dataclasses.replace(self, _designs=designs, _names=tuple(map(str, by_site["site"])))
        scale = moved._surfaces(self.params, np)[1]
        moved._refuse(
            scale <= 0, scale, "that is its GEV scale, which must be positive. Try log_scale."
        )
        return moved

    def _cells(self) -> list[np.ndarray]:
        """[d] each, or [n, d] where they vary over rows."""
        return [v[0] if len(v) == 1 else v for v in self._surfaces(self.params, np)]

    def _log_rate(self, levels: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        return ev.log_rate(np, levels, *self._cells())

    def _level(self, log_rate: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        return ev.level(log_rate, *self._cells())

    def _influence(self) -> Arrays:
        return self._errors

    def _scale_by_site(self) -> bool:
        return self._spec.scale is None and not self._spec.log_scale

    def _partials(self, levels: np.ndarray) -> Float[np.ndarray, "3 *s"]:
        cells = self._cells()
        partials = ev.rate_partials(levels, *cells)
        partials[1] *= cells[1] if self._spec.log_scale else 1
        return partials

    def _carry(self, cross: Float[np.ndarray, "p n d"]) -> Float[np.ndarray, "n p"]:
        total = 0
        for name, design, slope in zip(
            NAMES, self._designs, self._partials(self._values), strict=True
        ):
            moved = cross * slope
            moved = moved.sum(1, keepdims=True) if len(design.matrix) == 1 else moved
            total = total + self._errors[name] @ np.tensordot(
                design.matrix, moved, ((0, 1), (1, 2))
            )
        return total  # type: ignore[return-value]


def fit_gev(
    values: Float[np.ndarray, "n d"],
    spec: GEV,
    by_site: Mapping[str, np.ndarray],
    by_row: Mapping[str, np.ndarray],
) -> Gev:
    """By maximum likelihood, treating the sites as independent."""
    names = tuple(map(str, by_site["site"]))
    designs = tuple(design_of(name, getattr(spec, name), by_site, by_row) for name in NAMES)
    fit = _fit_surfaces if any(design.spec for design in designs) else _fit_by_site
    params, errors = fit(values, names, designs, spec.log_scale)
    shape = (designs[2].matrix @ params["shape"]).min(0)
    return Gev(
        values, names, spec, designs, errors, params=params, notes=ev.shape_notes(shape, names)
    )


def _fit_by_site(
    values: np.ndarray, names: tuple[str, ...], designs: tuple[Design, ...], log_scale: bool
) -> tuple[Arrays, Arrays]:
    mean, spread = np.nanmean(values, 0), np.nanstd(values, 0)
    standard = ((values - mean) / spread).T
    fitted, influence, converged = map(np.array, ev.fit_columns(standard, spread > 0, True))
    if not converged.all():
        fitted, influence, converged = map(np.array, ev.fit_columns(standard, converged, True))
    for j in np.flatnonzero(~converged)[:1]:
        raise InputError(
            f"No GEV fits column {names[j]!r} ({(~np.isnan(values[:, j])).sum()} values, "
            f"{len(np.unique(values[:, j][~np.isnan(values[:, j])]))} distinct). Use margins "
            "'ranks', or share the shape between sites with a formula."
        )
    location, scale, shape = fitted.T
    by_location, by_scale, by_shape = influence.T
    params = (
        mean + spread * location,
        np.log(spread * scale) if log_scale else spread * scale,
        shape,
    )
    errors = (spread * by_location, by_scale * (1 / scale if log_scale else spread), by_shape)
    return dict(zip(NAMES, params, strict=True)), dict(zip(NAMES, errors, strict=True))


@jax.jit
def _maximise(surfaces: Surfaces, y: Array, start: dict, axes: dict) -> ev.Estimate:
    def rows(x: Array) -> Array:
        return ev.log_density(y, *surfaces({k: start[k] + axes[k] @ x for k in NAMES}), True).sum(1)

    return ev.maximise(rows, jnp.zeros(axes["shape"].shape[1]))


def _fit_surfaces(
    values: np.ndarray, names: tuple[str, ...], designs: tuple[Design, ...], log_scale: bool
) -> tuple[Arrays, Arrays]:
    spread = float(np.sqrt(np.nanvar(values, 0).mean()))
    units = (spread, 1 if log_scale else spread, 0.5)
    sizes = np.cumsum([0] + [len(design.terms) for design in designs])
    start: Arrays = {}
    axes: Arrays = {}
    filled = np.where(np.isnan(values), np.nanmean(values, 0), values)
    # Start from a Gumbel law around the least-squares trend: it has every value in its support.
    for k, (name, design) in enumerate(zip(NAMES, designs, strict=True)):
        flat = design.matrix.reshape(-1, len(design.terms))
        basis, root = np.linalg.qr(flat)
        pivots = np.abs(np.diag(root))
        if len(flat) < flat.shape[1] or (pivots <= 1e-10 * np.linalg.norm(root, axis=0)).any():
            raise InputError(
                f"The terms of the GEV {name} ({', '.join(design.terms)}) are collinear."
            )
        if k == 0:
            target = (filled if len(design.matrix) > 1 else filled.mean(0)).ravel() - 0.45 * spread
        else:
            residual = values - designs[0].matrix @ start["location"]
            scale = 0.78 * np.nanstd(residual, 0) + np.abs(np.nanmean(residual, 0) - 0.45 * spread)
            scale = (
                np.resize(scale, len(flat))
                if design.spec is None
                else np.full(len(flat), scale.mean())
            )
            target = (np.log(scale) if log_scale else scale) * (k == 1)
        start[name] = np.linalg.solve(root, basis.T @ target)
        axes[name] = np.zeros((len(root), sizes[-1]))
        axes[name][:, sizes[k] : sizes[k + 1]] = np.linalg.inv(root) * np.sqrt(len(flat)) * units[k]
    surfaces = Surfaces(tuple(design.matrix for design in designs), log_scale)
    x, influence, converged = map(np.asarray, _maximise(surfaces, values, start, axes))
    if not converged:
        raise InputError(
            "The GEV formulas have no maximum-likelihood fit to these data. Try fewer terms, one "
            "shape for all sites, or log_scale."
        )
    return {k: start[k] + axes[k] @ x for k in NAMES}, {k: influence @ axes[k].T for k in NAMES}
