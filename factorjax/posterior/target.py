"""The calibrated posterior density, in coordinates where it is close to a standard normal."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.likelihoods.tabulated import tabulate
from factorjax.models.entries import flatten
from factorjax.models.transforms import Params
from factorjax.posterior.priors import Prior, build_prior
from factorjax.problem.objective import Objective

#: Within this share of the centre's slack, a point is near the wall.
_NEAR = 0.5
_STRONGEST_FORCE = 15.0


class Wall(NamedTuple):
    """For joint margins, whose posterior ends where a value would leave the GEV's support."""

    slack: Float[Leaf, "3 n d"]
    #: So far above the centre's potential that no draw has it.
    height: Float[Leaf, ""]


@final
class Target(eqx.Module):
    """With u = centre + axes @ v, the likelihood is read at anchor + stretch @ (u − anchor), and
    raised to `power`."""

    objective: Objective
    prior: Prior
    centre: Float[Leaf, " p"]
    axes: Float[Leaf, "p p"]
    anchor: Float[Leaf, " p"]
    stretch: Float[Leaf, "p p"] | None
    power: Float[Leaf, ""]
    wall: Wall | None = None

    def params(self, v: Float[Array, " p"]) -> Params:
        return self.prior.forward(self.centre + self.axes @ v)[0]

    def _read_at(self, v: Float[Array, " p"]) -> tuple[Params, Float[Array, ""]]:
        """Where the likelihood is read, and the log-density of the prior."""
        u = self.centre + self.axes @ v
        params, log_prior = self.prior.forward(u)
        if self.stretch is not None:
            params = self.prior.forward(self.anchor + self.stretch @ (u - self.anchor))[0]
        return params, log_prior

    def potential(self, v: Float[Array, " p"]) -> Float[Array, ""]:
        params, log_prior = self._read_at(v)
        return -log_prior - self.power * self.objective.loglik(params)

    def slack(self, v: Float[Array, " p"]) -> Float[Array, "3 n d"]:
        assert self.objective.joint is not None
        return self.objective.joint.slack(self._read_at(v)[0], self.objective.data)

    def guarded_potential(self, v: Float[Array, " p"]) -> Float[Array, ""]:
        """`potential` for Hamiltonian sampling. Its gradient is a force that survives the wall.

        A leapfrog step of any size can cross the wall, or land where its force is huge. But the
        sampler stays exact under any force, so long as it weighs points by the true potential. So
        near the wall the force is capped, and beyond it points have no weight and are pulled back.
        """
        if self.wall is None:
            return self.potential(v)
        at = jax.lax.stop_gradient(v)
        value, force = jax.value_and_grad(self.potential)(at)
        least, size = (self.slack(at) / self.wall.slack).min(), jnp.linalg.norm(force)
        outer = self.wall.height + at @ at / 2
        beyond = (least <= 0) | ((least < _NEAR) & ~((value < outer) & jnp.isfinite(size)))
        force = force * jnp.where(least < _NEAR, jnp.minimum(1, _STRONGEST_FORCE / size), 1)
        return jnp.where(beyond, outer, value) + jnp.where(beyond, at, force) @ (v - at)


_jacobian = jax.jit(
    lambda prior, u: (jax.jacfwd(lambda u: prior.forward(u)[0])(u), prior.forward(u))
)
potential_and_gradient = jax.jit(jax.value_and_grad(Target.potential, 1))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def magnitude(fit: Fit) -> float:
    """The power that gives the likelihood ratio its nominal mean, for weights of mean 1."""
    local = fit._local()
    ratios = np.linalg.eigvals(local.deviations.T @ local.scores).real
    if not np.isfinite(ratios).all() or ratios.max() <= 0:
        raise InputError(
            "The scores of this fit do not vary, so its likelihood cannot be calibrated."
        )
    # Directions along an edge have no score, and do not count.
    return float((ratios > 1e-3 * np.median(ratios[ratios > 0])).sum() / ratios.sum())


def _adjustment(fit: Fit, wanted: str | None, interior: bool) -> str:
    enough = len(fit._local().scores) > 2 * len(fit._x)
    regular = interior and enough and not fit._problem.objective.parameterisation.tethers
    if wanted is None:
        return ("curvature" if regular else "magnitude") if fit._problem.composite else "none"
    if wanted == "curvature" and not regular:
        raise InputError(
            "The curvature adjustment needs a well-identified maximum that the priors allow, away "
            "from any edge, and over twice as many independent rows as parameters. Use "
            "adjustment='magnitude'."
        )
    return wanted


def build_target(
    fit: Fit, priors: Mapping[str, Any], adjustment: str | None, table: bool
) -> tuple[Target, str, dict[str, str]]:
    """With the adjustment used (Ribatet, Cooley and Davison, 2012), and the priors in words."""
    problem, local = fit._problem, fit._local()
    objective, parameters = problem.objective, problem.parameters
    blocks = objective.parameterisation.blocks
    prior, described = build_prior(
        problem.family, parameters, blocks, problem.fixed, fit.params, priors
    )
    anchor = prior.inverse(fit.params)
    slopes, (reached, density) = jax.tree.map(np.asarray, _jacobian(prior, anchor))
    allowed = np.allclose(flatten(parameters, reached), flatten(parameters, fit.params), 1e-3, 1e-6)
    interior = fit.status == "converged" and allowed and bool(np.isfinite(density))
    adjustment, eye = _adjustment(fit, adjustment, interior), np.eye(len(anchor))
    power = {"none": problem.scale, "curvature": 1.0}.get(adjustment) or magnitude(fit)
    if not interior:
        target = Target(objective, prior, anchor, eye, anchor, None, np.array(power))
        return _walled(_at_mode(target)), adjustment, described
    if table and objective.joint is None:
        likelihood = tabulate(objective.likelihood, fit.law, objective.data)
        objective = dataclasses.replace(objective, likelihood=likelihood)

    moved = {name: np.moveaxis(slope, -1, 0) for name, slope in slopes.items()}
    by_u, by_x = flatten(parameters, moved), flatten(parameters, local.peak.jacobian)
    unit = np.linalg.norm(by_u, axis=0) + 1e-300
    change = np.linalg.lstsq((by_u / unit).T, (by_x / unit).T)[0]
    naive, stretch = change @ local.inverse @ change.T, None
    if adjustment == "curvature":
        spread = local.deviations @ change.T
        covariance, root = spread.T @ spread, _power(naive, 0.5)
        white = np.linalg.inv(root)
        stretch = root @ _power(white @ covariance @ white, -0.5) @ white
    else:
        covariance = naive / power
    axes = _power(np.linalg.inv(covariance + 1e-14 * eye) + eye / 9, -0.5)
    return (
        _walled(Target(objective, prior, anchor, axes, anchor, stretch, np.array(power))),
        adjustment,
        described,
    )


_at_centre = jax.jit(lambda target, v: (target.slack(v), target.potential(v)))


def _walled(target: Target) -> Target:
    if target.objective.joint is None:
        return target
    slack, value = map(np.asarray, _at_centre(target, np.zeros(len(target.centre))))
    if not (slack > 0).all():
        return target
    return dataclasses.replace(target, wall=Wall(slack, value + 100 + 5 * len(target.centre)))


def _at_mode(target: Target) -> Target:
    """On an edge the likelihood has no curvature to offer, so we find the posterior's own mode."""
    from scipy.optimize import minimize

    placed = jax.device_put(target)

    def both(v: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, potential_and_gradient(placed, v))
        return (float(value), gradient) if np.isfinite(value + gradient.sum()) else (1e30, 0 * v)

    mode = minimize(
        both, np.zeros(len(target.centre)), jac=True, method="L-BFGS-B", options={"maxiter": 300}
    ).x
    hessian = np.array(
        [(both(mode + step)[1] - both(mode - step)[1]) / 2e-3 for step in 1e-3 * np.eye(len(mode))]
    )
    bends, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    return dataclasses.replace(
        target, centre=target.centre + mode, axes=directions / np.sqrt(np.abs(bends) + 0.25)
    )
