"""NumPyro's NUTS and variational inference on a `Target`, with the data as arguments."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import SVI, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from factorjax._precision import standard_promotion
from factorjax.engine.devices import own_devices
from factorjax.engine.programs import Static, compiled, executable
from factorjax.engine.threads import with_callers_settings
from factorjax.posterior.target import Target

_STRIDE = 50
_MOST_DENSE = 30


class Nuts(NamedTuple):
    warmup: int
    target_accept: float

    def _start(self, target: Target, key: PRNGKeyArray) -> tuple[Any, Callable]:
        initialise, step = hmc(potential_fn=target.guarded_potential, algo="NUTS")
        key, subkey = jax.random.split(key)
        v = 0.5 * jax.random.normal(subkey, target.centre.shape)
        # A made-up, huge energy: any first move is accepted, and starting compiles no likelihood.
        point = ParamInfo(v, jnp.array(1e12), jnp.zeros_like(v))
        settings = {
            "step_size": 0.5,
            "dense_mass": len(v) <= _MOST_DENSE,
            "regularize_mass_matrix": len(v) <= _MOST_DENSE,
        }
        return initialise(
            point, self.warmup, target_accept_prob=self.target_accept, rng_key=key, **settings
        ), step

    @standard_promotion
    def begin(self, target: Target, key: PRNGKeyArray) -> Any:
        return self._start(target, key)[0]

    @standard_promotion
    def advance(self, target: Target, state: Any) -> tuple[Any, tuple[Array, Array, Array]]:
        return jax.lax.scan(self._draw(target, state), state, length=_STRIDE)

    def _draw(self, target: Target, first: Any) -> Callable:
        step = self._start(target, first.rng_key)[1]

        def draw(state: Any, _: None) -> tuple:
            state = step(state)
            # A chain that is left outside the support has not reached the posterior.
            lost = target.guard is not None and state.potential_energy >= target.guard.height
            return state, (state.z, state.diverging | lost, state.num_steps)

        return draw

    @standard_promotion
    def whole(self, target: Target, key: PRNGKeyArray, draws: int) -> tuple[Array, Array]:
        """Return one chain's positions after its warm-up, and whether each had diverged."""
        state = self.begin(target, key)
        found = jax.lax.scan(self._draw(target, state), state, length=self.warmup + draws)[1]
        return found[0][self.warmup :], found[1][self.warmup :]


def _of_chains(step: Callable, nuts: Nuts, vectorised: bool, target: Target, state: Any) -> Any:
    own = functools.partial(step, nuts, target)
    return (jax.vmap(own) if vectorised else own)(state)


def run_chains(
    target: Target,
    nuts: Nuts,
    draws: int,
    keys: PRNGKeyArray,
    method: str,
    tick: Callable[[int], Any],
) -> list[np.ndarray]:
    """Positions, divergences and gradient counts, each [chain, draw, ...], after the warm-up."""
    settings = Static(nuts), Static(method == "vectorized")
    total, devices = nuts.warmup + draws, own_devices()
    stopped = threading.Event()

    @with_callers_settings
    def chain(k: int, key: PRNGKeyArray) -> list[np.ndarray]:
        placed, key = jax.device_put(
            (target, key), devices[k % len(devices) if method == "parallel" else 0]
        )
        begin, advance = ((Static(step), *settings, placed) for step in (Nuts.begin, Nuts.advance))
        state, pieces = executable(_of_chains, *begin, key)(*begin, key), []
        step = executable(_of_chains, *advance, state)
        for stride in range(-(-total // _STRIDE)):
            if stopped.is_set():
                break
            state, piece = step(*advance, state)
            pieces.append(jax.tree.map(np.asarray, piece))
            tick(min(_STRIDE, total - stride * _STRIDE) * key.size)
        return [np.concatenate(parts, key.ndim) for parts in zip(*pieces, strict=True)]

    if method == "vectorized":
        results = chain(0, keys)
    else:
        # Compiled code releases the interpreter, so threads run the chains side by side.
        pool = ThreadPoolExecutor(len(keys) if method == "parallel" else 1)
        try:
            results = [
                np.stack(parts)
                for parts in zip(*pool.map(chain, range(len(keys)), keys), strict=True)
            ]
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)
    return [result[:, nuts.warmup : total] for result in results]


@functools.partial(compiled, static=(2, 3))
@standard_promotion
def variational(
    target: Target, key: PRNGKeyArray, steps: int, draws: int
) -> tuple[Float[Array, "draws p"], Float[Array, " steps"]]:
    """Draws from the best multivariate normal, and the loss at each step."""
    origin = jnp.zeros_like(target.centre)

    def model() -> None:
        v = numpyro.sample(
            "v", dist.ImproperUniform(dist.constraints.real_vector, (), origin.shape)
        )
        numpyro.factor("posterior", -target.potential(v))

    guide = AutoMultivariateNormal(
        model, init_loc_fn=init_to_value(values={"v": origin}), init_scale=0.9
    )
    rate = optax.cosine_decay_schedule(0.1 / max(len(origin), 4) ** 0.5, steps)
    svi = SVI(model, guide, optax.adam(rate), Trace_ELBO(2, vectorize_particles=False))
    key, subkey = jax.random.split(key)
    state, losses = jax.lax.scan(
        lambda state, _: svi.stable_update(state), svi.init(key), length=steps
    )
    return guide.get_posterior(svi.get_params(state)).sample(subkey, (draws,)), losses
