"""A fit or a posterior at chosen sites and times, with draws that carry its uncertainty."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from factorjax.data import Observations, Sites, match_sites, read_sites
from factorjax.errors import ConvergenceWarning, InputError
from factorjax.fitting.result import Fit, law_at
from factorjax.fitting.sandwich import block_sums
from factorjax.laws.base import AbstractLaw
from factorjax.margins.base import AbstractMargins
from factorjax.margins.gev import Gev
from factorjax.margins.known import Frechet, Pareto
from factorjax.margins.site_tail import Cloud
from factorjax.models.family import AbstractFamily
from factorjax.models.model import spatial_family
from factorjax.posterior.result import Posterior
from factorjax.problem.maxima import site_covariates
from factorjax.risk import intervals

_constrain = jax.jit(jax.vmap(lambda blocks, x: blocks.constrain(x), (None, 0)))


@dataclass(frozen=True)
class Scenario:
    family: AbstractFamily
    params: Mapping[str, Any]
    margins: AbstractMargins
    #: How much of each row's influence on the margins this draw takes.
    weights: Float[np.ndarray, " n"] | None = None
    #: For a fit's draw, its error in the optimiser's coordinates. `params` do not include it.
    move: Float[np.ndarray, " p"] | None = None

    def law(self) -> AbstractLaw:
        return law_at(self.family, dict(self.params))

    def _shift(self, levels: np.ndarray) -> Any:
        if self.weights is None or self.margins.kind not in ("ranks", "gpd"):
            return 0.0
        return self.weights @ self.margins._rate_influence(levels)

    def level(self, log_rate: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
        return self.margins._level(log_rate - self._shift(self.margins._level(log_rate)))


@dataclass(frozen=True)
class Setting:
    """`estimate` is at the fit's estimates; `names` are the variables or the new sites."""

    fit: Fit
    posterior: Posterior | None
    names: tuple[str, ...]
    estimate: Scenario

    @property
    def sign(self) -> int:
        return -1 if self.fit._problem.options.tail == "lower" else 1

    def share(self, scenario: Scenario) -> float:
        """What turns a rate on the margins' own scale into a rate for each row of the data."""
        problem = self.fit._problem
        values = problem.series.values
        if problem.options.margins == "pareto" and (values < 1).any() and (values > 1).any(1).all():
            # Every row is an exceedance, so only 1/ℓ(1) of them exceed in any one variable.
            if values.shape[1] > 3 or self.names != self.fit.data.names:
                return self._fitted_share
            return 1 / float(scenario.law().extremal_coefficient())
        return len(values) / len(problem.obs.values)

    @functools.cached_property
    def _fitted_share(self) -> float:
        return 1 / float(self.fit.law.extremal_coefficient())

    def _params_at(self, moves: Float[np.ndarray, "k p"]) -> dict[str, np.ndarray]:
        found = _constrain(self.fit._problem.objective.parameterisation, self.fit._x + moves)
        return {name: np.asarray(values) for name, values in found.items()}

    def moved(self, moves: Float[np.ndarray, "k p"]) -> list[Scenario]:
        """The estimate with its dependence moved, and its margins as they are."""
        params = self._params_at(moves)
        return [
            dataclasses.replace(self.estimate, params={name: v[k] for name, v in params.items()})
            for k in range(len(moves))
        ]

    def _own(self, j: int, level: float) -> tuple[Cloud, Float[np.ndarray, " n"], float] | None:
        """If variable j has a small tail of its own: draws from its likelihood, each row's effect
        at `level`, and how much further blocks of dependent rows spread the estimate."""
        problem = self.fit._problem
        if self.names != self.fit.data.names or problem.options.joint:
            return None
        tail = self.estimate.margins._own_tail(j, level)
        if tail is None or (cloud := tail.cloud()) is None:
            return None
        effects = tail.row_effects(level)
        spread = np.linalg.norm(block_sums(problem.blocks, effects))
        return cloud, effects, max(float(spread / (np.linalg.norm(effects) + 1e-300)), 1)

    def level_ends(
        self, levels: Float[np.ndarray, "k d"], tail: float
    ) -> Float[np.ndarray, "2 k d"]:
        """Intervals for these return levels from the variables' own likelihoods, or NaN."""
        from scipy.special import ndtr, ndtri

        margins, ends = self.estimate.margins, np.full((2, *levels.shape), np.nan)
        log_rates = margins._log_rate(levels) - margins._log_share()
        influence = margins._rate_influence(levels.max(0))
        errors = np.linalg.norm(block_sums(self.fit._problem.blocks, influence), axis=0)
        for j, own_levels in enumerate(levels.T):
            if (own := self._own(j, own_levels.max())) is None:
                continue
            shares = ndtr(own[2] * ndtri([tail, 1 - tail]))
            for k, level in enumerate(own_levels):
                if level == own_levels.max() or margins._own_tail(j, level):
                    ends[:, k, j] = own[0].levels(log_rates[k, j], errors[j] / own[2], shares)
        return ends

    def log_rates(
        self, draws: list[Scenario], levels: Float[np.ndarray, " d"], chosen: Int[np.ndarray, " m"]
    ) -> Float[np.ndarray, "draws m"]:
        """The log-rate of each chosen variable at its level, under each draw of the margins."""
        from scipy.special import ndtr

        margins, weights = self.estimate.margins, np.array([draw.weights for draw in draws])
        found = np.tile(margins._log_rate(levels)[chosen], (len(draws), 1))
        normal = np.full(len(chosen), bool(margins.params))
        for place, j in enumerate(chosen):
            if (own := self._own(j, levels[j])) is not None:
                # The draws keep their order, and so their correlation with each other and with
                # the dependence.
                cloud, effects, stretch = own
                shares = ndtr(stretch * intervals.normal_scores(weights @ effects))
                found[:, place] = cloud.log_rates(levels[j], shares) + margins._log_share()[j]
                normal[place] = False
        if normal.any():
            moved = np.array([draw.margins._log_rate(levels) for draw in draws])
            found[:, normal] = moved[:, chosen[normal]]
        if margins.kind in ("ranks", "gpd"):
            found += weights @ margins._rate_influence(levels)[:, chosen]
        return found

    def draws(self, count: int, seed: int) -> list[Scenario]:
        """From the posterior, or from the estimates' joint normal law, margins included."""
        fit, rng, base = self.fit, np.random.default_rng(seed), self.estimate
        local = fit._local()
        # Opposite pairs keep the draws centred on the estimate.
        normal = rng.standard_normal((count // 2, len(local.scores)))
        normal = np.vstack([normal, -normal])
        moves = normal @ local.deviations
        if not np.isfinite(moves).all():
            raise InputError("This fit has no standard errors, so it gives no intervals.")
        if self.posterior is None:
            params = self._params_at(moves)
        else:
            chosen = np.linspace(0, self.posterior.diverging.size - 1, len(normal)).astype(int)
            params = {
                k: v.reshape(-1, *v.shape[2:])[chosen] for k, v in self.posterior.samples.items()
            }
        weights, errors = local.row_weights(normal), fit.margins._influence()

        def scenario(k: int) -> Scenario:
            own, margins = {name: values[k] for name, values in params.items()}, base.margins
            if margins.params and fit._problem.options.joint:
                margins = dataclasses.replace(
                    margins, params={name: own[name] for name in margins.params}
                )
            elif margins.params:
                margins = margins._moved(
                    {name: weights[k] @ errors[name] for name in margins.params}
                )
            if self.posterior:
                return Scenario(base.family, own, margins, weights[k])
            return Scenario(base.family, base.params, margins, weights[k], moves[k])

        return [scenario(k) for k in range(len(normal))]


def _row_covariates(fit: Fit, given: Mapping[str, float]) -> dict[str, np.ndarray]:
    designs = getattr(fit.margins, "_designs", ())
    used = {v for design in designs if design.spec for v in design.spec.variables}
    needed = used & fit.data.covariates.keys()
    for name in sorted(given.keys() - needed)[:1]:
        raise InputError(f"The margins of this fit do not depend on {name!r}.")
    for name in sorted(needed - given.keys())[:1]:
        example = f"{fit.data.covariates[name][-1]:g}"
        raise InputError(
            f"The margins change with {name}: say when, as in at={{{name!r}: {example}}} "
            f"(--at {name}={example})."
        )
    return {name: np.array([float(value)]) for name, value in given.items()}


def _new_sites(fit: Fit, source: Any) -> Sites:
    if fit.sites is None:
        raise InputError("New sites need a spatial fit.")
    axes = fit.sites.coordinate_names
    sites = read_sites(source)
    if sites.coordinate_names != axes and set(axes) <= sites.covariates.keys():
        sites = read_sites(source, coordinates=axes, geographic=fit.sites.geographic)
    bare = not sites.named and sites.coordinate_names == ("x", "y", "z")[: len(axes)]
    if sites.coordinate_names != axes and not bare:
        raise InputError(f"New sites need the fit's coordinates: {', '.join(axes)}.")
    covariates = sites.covariates | dict(zip(axes, sites.coordinates.T, strict=True))
    sites = dataclasses.replace(
        sites, coordinate_names=axes, geographic=fit.sites.geographic, covariates=covariates
    )
    return match_sites(
        sites, Observations(np.empty((0, len(sites.names))), sites.names, sites.named)
    )


def _identities(fit: Fit, place: Sites | None) -> tuple[str, ...]:
    """A new site takes a fitted site's own margins only if it has both its name and its place."""
    if fit.sites is None or place is None or place is fit.sites:
        return fit.data.names
    known = dict(zip(fit.data.names, fit.sites.coordinates, strict=True))
    return tuple(
        name if name not in known or np.array_equal(known[name], at) else f"{name} (new)"
        for name, at in zip(place.names, place.coordinates, strict=True)
    )


def setting_of(
    result: Fit | Posterior, sites: Any, at: Mapping[str, float] | None, standard: bool = False
) -> Setting:
    """With `standard`, the margins are unit Fréchet or unit Pareto."""
    if not isinstance(result, Fit | Posterior):
        raise InputError(f"Expected a fit or a posterior, not {type(result).__name__}.")
    fit, posterior = (result.fit, result) if isinstance(result, Posterior) else (result, None)
    fit._require_converged()
    if posterior and posterior.status == "failed":
        warnings.warn(
            f"The posterior is NOT reliable. {posterior.notes[0]}", ConvergenceWarning, stacklevel=4
        )
    names, family, margins, place = fit.data.names, fit._problem.family, fit.margins, fit.sites
    if sites is not None:
        place = _new_sites(fit, sites)
        names, family = place.names, spatial_family(fit.model, place, family.geometry)  # type: ignore[attr-defined]
    by_row = {} if standard else _row_covariates(fit, at or {})
    if standard or not margins.estimated:
        margins = (Frechet if fit.kind == "maxima" else Pareto)(
            np.full((1, len(names)), 1.44), names
        )
    elif isinstance(margins, Gev):
        margins = margins._at(site_covariates(_identities(fit, place), place), by_row)
    elif sites is not None:
        raise InputError(
            f"Margins by {margins.kind} are unknown at new sites. Fit GEV formulas, or simulate "
            "with scale='standard'."
        )
    return Setting(fit, posterior, names, Scenario(family, fit.params, margins))
