"""Wherever a seed is taken, so is a JAX key."""

import inspect

import jax
import numpy as np
import pytest

import factorjax as fj
from factorjax.checks import check_seed
from tests.fits import fit, maxima, plain_fit

CALLS = {
    "simulate": lambda seed: fj.simulate(plain_fit(), 5, seed=seed).values,
    "exceedance_probability": lambda seed: (
        fj.exceedance_probability(plain_fit(), {0: 9, 1: 9}, seed=seed).upper
    ),
    "fit_maxima": lambda seed: fit(maxima("brown-resnick"), seed=seed, starts=3).loglik,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_key_gives_what_its_seed_gives(name):
    assert np.array_equal(CALLS[name](jax.random.key(7)), CALLS[name](7))


def test_every_public_seed_is_declared_to_take_a_key():
    functions = [getattr(fj, name) for name in fj.__all__] + [
        fj.extend.check_law,
        fj.plot.law_summary,
    ]
    seeds = [
        inspect.signature(f).parameters.get("seed") for f in functions if inspect.isfunction(f)
    ]
    assert {seed.annotation for seed in seeds if seed} == {int | jax.Array}


def test_split_keys_of_any_kind_give_different_seeds():
    keys = [
        *jax.random.split(jax.random.key(0), 3),
        jax.random.PRNGKey(4),
        jax.random.key(1, impl="rbg"),
    ]
    seeds = [*map(check_seed, keys)]
    assert len(set(seeds)) == 5 and seeds[3] == 4 and 0 <= min(seeds) <= max(seeds) < 2**63
    assert np.isfinite(CALLS["simulate"](keys[0])).all()


@pytest.mark.parametrize("seed", [-1, 0.5, "1", [1, 2, 3], jax.random.split(jax.random.key(0))])
def test_anything_else_is_refused(seed):
    with pytest.raises(fj.InputError, match="seed"):
        check_seed(seed)
