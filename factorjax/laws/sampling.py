"""Exact samplers and quasi-Monte Carlo integrals, for any law, from its extremal functions."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from factorjax.laws.gaussian.latent import ExtremalFunctions, Latent
from factorjax.special.qmc import uniforms
from factorjax.special.quantile import norm_quantile_of_log, normals


def _uniform(key: PRNGKeyArray, shape: tuple[int, ...], like: Array) -> Array:
    return jax.random.uniform(key, shape, like.dtype, minval=jnp.finfo(like.dtype).tiny)


def draw_events(
    functions: ExtremalFunctions, key: PRNGKeyArray, anchor: Int[Array, " n"]
) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """An extremal function for each anchor, and a unit exponential to go with it."""
    root, (key_normal, key_uniform) = functions.root, jax.random.split(key)
    normal = normals(key_normal, (len(anchor), len(root)), root.dtype)
    uniform = _uniform(key_uniform, (2, len(anchor)), root)
    return functions(anchor, normal, uniform[0]), -jnp.log(uniform[1])


@functools.partial(jax.jit, static_argnums=2)
def sample_maxima(latent: Latent, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
    """Algorithm 2 of Dombry, Engelke and Oesting (2016), on many rows at once.

    Rows need very different numbers of draws, so each pass works on a few unfinished rows.
    """
    functions, d = ExtremalFunctions(latent), len(latent.variogram)
    lanes = min(n, max(32, n // 16))

    def advance(state: tuple) -> tuple:
        key, z, arrival, active = state
        key, subkey = jax.random.split(key)
        (rows,) = jnp.nonzero(active, size=lanes, fill_value=n)
        here, times = z.at[rows].get(mode="clip"), arrival.at[rows].get(mode="clip")
        anchor = jnp.argmax(here * times < 1, axis=1)
        ratio, wait = draw_events(functions, subkey, anchor)
        event = jnp.exp(ratio) / jnp.take_along_axis(times, anchor[:, None], axis=1)
        offset = jnp.arange(d) - anchor[:, None]
        seen = jnp.any((offset < 0) & (event >= here), axis=1, keepdims=True)
        here = jnp.where(seen, here, jnp.maximum(here, event))
        times = jnp.where(offset == 0, times + wait[:, None], times)
        updates = (here, times, jnp.any(here * times < 1, axis=1))
        return key, *(
            a.at[rows].set(u, mode="drop") for a, u in zip(state[1:], updates, strict=True)
        )

    key, subkey = jax.random.split(key)
    arrival = -jnp.log(_uniform(subkey, (n, d), latent.variogram))
    state = (key, jnp.zeros_like(arrival), arrival, jnp.ones(n, bool))
    return lax.while_loop(lambda state: state[3].any(), advance, state)[1]


@functools.partial(jax.jit, static_argnums=2)
def sample_pareto(latent: Latent, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
    """Propose an exceedance of a random variable, and keep it if that is its first exceedance."""
    functions, d = ExtremalFunctions(latent), len(latent.variogram)

    def advance(state: tuple) -> tuple:
        key, y, count = state
        key, key_anchor, subkey = jax.random.split(key, 3)
        anchor = jax.random.randint(key_anchor, (max(n, 64),), 0, d)
        ratio, radius = draw_events(functions, subkey, anchor)
        event = ratio + radius[:, None]
        keep = ~jnp.any((event > 0) & (jnp.arange(d) < anchor[:, None]), axis=1)
        slots = jnp.where(keep, count + jnp.cumsum(keep) - 1, n)
        return key, y.at[slots].set(jnp.exp(event), mode="drop"), count + keep.sum()

    state = (key, jnp.zeros((n, d), latent.variogram.dtype), jnp.zeros((), int))
    return lax.while_loop(lambda state: state[2] < n, advance, state)[1]


@jax.custom_jvp
def _frozen(latent: Latent) -> Latent:
    return latent


@functools.partial(_frozen.defjvp, symbolic_zeros=True)
def _frozen_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Gates open and close in jumps, which the derivative of a finite average would miss.
    raise NotImplementedError(
        "This quantity is a quasi-Monte Carlo average and has no derivative in the law's "
        "parameters. Pairs and triples have one: take them with law.marginal()."
    )


def integrate(
    latent: Latent,
    integrand: Callable[[Float[Array, " d"], Float[Array, "d n"]], Float[Array, "d n"]],
    points: Float[Array, "batch d"],
) -> Float[Array, " batch"]:
    """Σⱼ Eⱼ[integrand(point, W/Wⱼ)[j]] for each point, where Eⱼ is under the tilt by Wⱼ."""
    functions, d = ExtremalFunctions(_frozen(latent)), len(latent.variogram)
    size = 2**16 if d <= 12 else 2**14
    uniform = uniforms(size, len(functions.root) + 1, points.dtype)
    normal = norm_quantile_of_log(jnp.log(uniform[:, 1:]))

    def at_anchor(anchor: Array) -> Array:
        ratio = jnp.exp(functions(jnp.full(size, anchor), normal, uniform[:, 0])).T
        return lax.map(lambda point: integrand(point, ratio)[anchor].mean(), points)

    return lax.map(at_anchor, jnp.arange(d)).sum(0)
