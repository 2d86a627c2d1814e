"""Exact Hüsler–Reiss maxima at many sites, with each event drawn first at a few near neighbours.

The algorithm of Dombry, Engelke and Oesting (2016) rejects an event that would be the largest at
an earlier site. A near one usually shows that, and then the rest of the event is never drawn.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from factorjax.laws.sampling import positive_uniform, until_finished
from factorjax.special.quantile import normals

#: With no more sites than this, whole events are as cheap.
FEW_SITES = 32
#: Each pass tries so many events, among so many sites, at so many neighbours each.
_EVENTS, _SITES, _NEIGHBOURS = 12, 16, 3
#: No site takes so many events, so this can stand for the length of one that is still at 0.
_ENDLESS = 1e6
#: Intervals are padded to a multiple of this. Otherwise each event's time would inherit the
#: rounding of all the maxima before it, and one key's draws would change under `vmap`.
_GRID = 1 / 32


def maxima(
    variogram: Float[Array, "d d"], root: Float[Array, "d d"], key: PRNGKeyArray, n: int
) -> Float[Array, "n d"]:
    """Return n draws, from a `root` that turns standard normal rows into the field."""
    d, dtype, index = len(root), root.dtype, jnp.arange(len(root))
    earlier = jnp.where(index < index[:, None], variogram, jnp.inf)
    gap, near = jax.lax.top_k(-earlier, _NEIGHBOURS)
    # The neighbours read the normal numbers along `axes` alone. A missing one has a gap of −∞.
    # It may be the site itself, whose difference is set to 0 so that rounding picks no axis.
    apart = jnp.where(jnp.isinf(gap)[..., None], 0, root.T[near] - root.T[:, None])
    axes, loadings = jnp.linalg.qr(apart.mT)
    axes = axes.mT

    def step(key: PRNGKeyArray, state: tuple) -> tuple:
        (z, site, time), keys = state, jax.random.split(key)
        lane = jnp.arange(len(z))
        normal = normals(keys[0], (len(z), d + _EVENTS * _NEIGHBOURS), dtype)
        normal, early = normal[:, :d], normal[:, d:].reshape(len(z), _EVENTS, -1)
        # Site j has an event of size 1/t at each Poisson time t under 1/z. Laid end to end, those
        # intervals hold one Poisson process, which may start afresh wherever the last pass stopped.
        window = site[:, None] + jnp.arange(_SITES)
        ahead = z.at[lane[:, None], window].get(mode="fill", fill_value=jnp.inf)
        lengths = _GRID * jnp.ceil(jnp.minimum(1 / ahead, _ENDLESS) / _GRID)
        lengths = jnp.maximum(lengths, jnp.where(jnp.arange(_SITES) == 0, time[:, None], 0))
        waits = -jnp.log(positive_uniform(keys[1], (len(z), _EVENTS), dtype))
        places = time[:, None] + waits @ np.tri(_EVENTS, dtype=dtype).T
        passed = (lengths @ np.tri(_SITES, dtype=dtype).T)[:, None] <= places[..., None]
        steps = passed.sum(2)
        times = places - jnp.where(passed, lengths[:, None], 0).sum(2)
        sites, beyond = jnp.minimum(site[:, None] + steps, d - 1), steps == _SITES
        ratio = (early[..., None] * loadings[sites]).sum(2) + gap[sites] / 2
        beaten = jnp.exp(ratio) > times[..., None] * z[lane[:, None, None], near[sites]]
        survives = ~beyond & ~beaten.any(2) & (times * z[lane[:, None], sites] < 1)
        chosen = lane, jnp.argmax(survives | (jnp.arange(_EVENTS) == _EVENTS - 1), 1)
        anchor, own = sites[chosen], axes[sites[chosen]]
        normal += ((early[chosen] - (own * normal[:, None]).sum(2))[..., None] * own).sum(1)
        field = normal @ root
        ratio = field - field[lane, anchor][:, None] - variogram[anchor] / 2
        event = jnp.exp(ratio) / jnp.maximum(times[chosen], jnp.finfo(dtype).tiny)[:, None]
        kept = survives[chosen] & ~((index < anchor[:, None]) & (event >= z)).any(1)
        z, site = jnp.where(kept[:, None], jnp.maximum(z, event), z), site + steps[chosen]
        return z, site, jnp.where(beyond[chosen], 0, times[chosen]), site < d

    state = jnp.zeros((n, d), dtype), jnp.zeros(n, int), jnp.zeros(n, dtype)
    valid = ~jnp.isnan(root).any() & ~jnp.isnan(variogram).any()
    return until_finished(step, key, state, jnp.full(n, valid))
