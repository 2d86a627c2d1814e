"""The chance that at least k of some variables pass their levels, accurate in relative terms.

A variable's `rate` is the mean number of events that take it past its level. Block maxima see a
Poisson number of events; a row of exceedance data sees at most one.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from factorjax.engine.programs import compiled
from factorjax.laws.base import AbstractLaw, require_sampler, sampler_of
from factorjax.laws.sampling import AbstractSampler
from factorjax.models.standard.gaussian_copula import GaussianCopula
from factorjax.risk import fading

_SAMPLES, _BLOCK = 2**13, 2**9
_MOST_ROUNDS = 256
_WANTED_ERROR = 0.002
# A variable with a higher rate than this fails to pass only once in 1e13 blocks.
_CERTAIN = 30.0


def has_closed_form(law: AbstractLaw) -> bool:
    """Beyond three variables, inclusion and exclusion would lose too many digits."""
    return law.dim <= min(law.closed_form_dim, 3)


def require_chances(law_type: type[AbstractLaw], dim: int) -> None:
    """That `chance` will work for so many variables."""
    if law_type is not GaussianCopula and dim > (
        min(law_type.closed_form_dim, 3) if law_type.max_stable else 2
    ):
        require_sampler(law_type, f"the joint risk of {dim} variables")


@compiled
def _joint_survival(law: AbstractLaw, rate: Float[Array, "2 *s"]) -> Float[Array, "*s"]:
    return law.pairs(jnp.array(0), jnp.array(1)).joint_survival(*jnp.log(rate))


def both_pass(
    law: AbstractLaw, rate: Float[np.ndarray, "*s 2"], maxima: bool
) -> Float[np.ndarray, "*s"]:
    """For a law of two variables, at many pairs of rates."""
    if law.max_stable:
        return closed_form(law, rate, np.zeros(2, bool), 2, maxima)[0]
    return np.maximum(_joint_survival(law, np.moveaxis(np.clip(rate, 1e-300, 1e3), -1, 0)), 0)


def _of_any_pair(law: AbstractLaw, rate: np.ndarray, required: np.ndarray, k: int) -> float:
    """For one or two maxima whose law is a user's, and not max-stable."""
    own = -np.expm1(-rate)
    if law.dim == 1:
        return float(own[0])
    both = float(_joint_survival(law, np.minimum(rate, 1e3))) if rate.all() else 0.0
    return min(max(both if required.sum() + k == 2 else own.sum() - both, 0.0), 1.0)


def closed_form(
    law: AbstractLaw, rate: Float[np.ndarray, "*s d"], required: np.ndarray, k: int, maxima: bool
) -> tuple[Float[np.ndarray, "*s"], Float[np.ndarray, "*s"]]:
    """By inclusion and exclusion; and a bound on the rounding error."""
    subsets = np.array(list(itertools.product([False, True], repeat=law.dim)))
    stdf = np.asarray(law.stdf(np.where(subsets, np.minimum(rate, 1e3)[..., None, :], 0.0)))
    any_passes = -np.expm1(-stdf) if maxima else stdf
    # P(exactly the set S passes) is an alternating sum over the sets that contain its complement.
    wanted = subsets[(subsets | ~required).all(1) & ((subsets & ~required).sum(1) >= k)]
    contains = (subsets | wanted[:, None]).all(2)
    terms = -np.where(contains, (-1.0) ** (subsets & wanted[:, None]).sum(2), 0).sum(0) * any_passes
    total = np.apply_along_axis(math.fsum, -1, terms) + float(not wanted.any(1).all())
    total = np.where(_impossible(rate, required, k), 0, np.clip(total, 0, 1 if maxima else np.inf))
    return total, 1e-14 * np.abs(terms).max(-1)


def _impossible(
    rate: Float[np.ndarray, "*s d"], required: np.ndarray, k: int
) -> Bool[np.ndarray, "*s"]:
    return (rate[..., required] == 0).any(-1) | ((rate[..., ~required] > 0).sum(-1) < k)


@functools.partial(compiled, static=(7,))
def _sampled(
    sampler: AbstractSampler,
    seed: Int[Array, ""],
    round_number: Int[Array, ""],
    rate: Array,
    required: Array,
    k: Array,
    focus: Bool[Array, " d"],
    maxima: bool,
) -> tuple[Array, Array]:
    """The mean and variance of an unbiased estimate of the chance, by Mecke's formula.

    Each sample is forced to hold one event that passes a level in `focus`, so none is wasted on the
    wait for a rare event. Its weight is the rate of such events, over the number that it holds.
    """
    index, key = jnp.arange(sampler.dim), jax.random.fold_in(jax.random.key(seed), round_number)
    certain = maxima & (rate > _CERTAIN)
    rate = jnp.minimum(rate, _CERTAIN)

    forced, background = jnp.where(focus, rate, 0), jnp.where(certain & ~focus, 0, rate)
    certain, total = certain & ~focus, background.sum()
    # A Poisson number of further events follows the forced one. The samples take evenly spaced
    # quantiles of that number, largest first, so that few blocks need any.
    key, subkey = jax.random.split(key)
    place = (jnp.arange(float(_SAMPLES)) + jax.random.uniform(subkey, minval=1e-6)) / _SAMPLES

    def one_block(keyed: tuple[PRNGKeyArray, Array]) -> Array:
        key, place = keyed

        def add_event(state: tuple) -> tuple:
            """With the chance of at least n further events, and the log-chance of exactly n."""
            n, at_least, log_exactly, count = state
            key_anchor, key_event = jax.random.split(jax.random.fold_in(key, n))
            rates = jnp.where(n == 0, forced, background)
            anchor = jax.random.choice(key_anchor, sampler.dim, (_BLOCK,), p=rates / rates.sum())
            ratio, size = sampler.draw(key_event, anchor)
            hit = ratio + jnp.log(rate) + (size - jnp.log(rate[anchor]))[:, None] > 0
            first = ~(hit & ~certain & (index < anchor[:, None])).any(1)
            count = count + (hit & ((n == 0) | (first & (place < at_least)))[:, None]).astype(int)
            at_least = at_least - jnp.exp(log_exactly) if maxima else jnp.zeros(())
            return n + 1, at_least, log_exactly + jnp.log(total / (n + 1).astype(float)), count

        state = (jnp.zeros((), int), jnp.ones(()), -total, jnp.zeros((_BLOCK, sampler.dim), int))
        return jax.lax.while_loop(lambda state: place[0] < state[1], add_event, state)[3]

    blocks = jax.random.split(key, _SAMPLES // _BLOCK), place.reshape(-1, _BLOCK)
    count = jax.lax.map(one_block, blocks).reshape(_SAMPLES, -1)
    passes = (count > 0) | certain
    happens = (passes | ~required).all(1) & ((passes & ~required).sum(1) >= k)
    credit = jnp.where(happens, forced.sum() / jnp.where(focus, count, 0).sum(1).astype(float), 0)
    return credit.mean(), credit.var()


def sampled(
    law: AbstractLaw,
    rate: np.ndarray,
    required: np.ndarray,
    k: int,
    maxima: bool,
    seed: int,
    precise: bool,
) -> tuple[float, float]:
    """By importance sampling; and its standard error. Without `precise`, from one round only."""
    # The outcome needs some variable to pass in each of these sets. The rarest set is the focus.
    optional = np.flatnonzero(~required)
    sets = [optional[np.argsort(rate[optional])[: len(optional) - k + 1]]] if k else []
    sets += [np.array([j]) for j in np.flatnonzero(required)]
    focus = np.isin(np.arange(len(rate)), min(sets, key=lambda chosen: rate[chosen].sum()))
    if not rate[focus].any():
        return 0.0, 0.0
    rounds: list[np.ndarray] = []
    sampler = sampler_of(law)
    while True:
        event = rate, required, np.array(k), focus, maxima
        rounds.append(np.array(_sampled(sampler, np.array(seed), np.array(len(rounds)), *event)))
        mean, variance = np.mean(rounds, 0)
        size = len(rounds) * _SAMPLES
        error = np.sqrt(variance / size) if mean else min(rate[focus].sum(), 1) / size
        if not precise or error <= _WANTED_ERROR * mean or len(rounds) == _MOST_ROUNDS:
            return float(min(mean, 1) if maxima else mean), float(error)


def chance(
    law: AbstractLaw,
    rate: Float[np.ndarray, " d"],
    required: Bool[np.ndarray, " d"],
    k: int,
    maxima: bool,
    seed: int,
    precise: bool,
) -> tuple[float, float]:
    """That all the `required` variables pass, and k of the others; with its numerical error."""
    if _impossible(rate, required, k):
        return 0.0, 0.0
    if isinstance(law, fading.Fading):
        return fading.chance(law, rate, required, k, seed, precise)
    if not law.max_stable:
        return _of_any_pair(law, rate, required, k), 1e-14 * float(min(rate.max(), 1))
    if has_closed_form(law):
        exact, rounding = closed_form(law, rate, required, k, maxima)
        return float(exact), float(rounding)
    value, error = sampled(law, rate, required, k, maxima, seed, precise)
    if maxima and k == (~required).sum():
        # Near independence no sample sees the event. Max-stable variables are positively
        # associated, so independence is a lower bound.
        value = max(value, float(np.prod(-np.expm1(-rate))))
    return value, error
