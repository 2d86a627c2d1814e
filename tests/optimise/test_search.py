"""The search, on losses that have nothing to do with extremes."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorjax.engine.pools import take
from factorjax.engine.runner import Runner
from factorjax.optimise.candidates import Candidates
from factorjax.optimise.evaluator import Evaluator
from factorjax.optimise.multistart import best_starts
from factorjax.optimise.search import Search


class Plain(eqx.Module):
    function: Callable = eqx.field(static=True)
    directions = 2
    parameterisation = property(lambda self: self)

    def loss(self, params):
        return self.function(params["x"])

    def constrain(self, x):
        return {"x": x}


ROSENBROCK = Plain(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
TWO_WELLS = Plain(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + 0.1 * x[0] ** 3)
KINK = Plain(lambda x: jnp.abs(x[0] - x[1]) + (x[0] - 1) ** 2 + (x[1] - 1.5) ** 2)


def minimise(objective, starts, budget=2000):
    return Search(Evaluator(objective, Runner()), budget).minimise(
        np.array(starts), np.arange(len(starts))
    )


@pytest.mark.parametrize(
    ("objective", "start", "minimum", "on_kink"),
    [(ROSENBROCK, [-1.2, 1.0], [1, 1], False), (KINK, [3.0, -2.0], [1.25, 1.25], True)],
)
def test_it_finds_the_minimum(objective, start, minimum, on_kink):
    found = take(minimise(objective, [start]), 0)
    assert (found.failure, found.on_kink) == ("", on_kink)
    assert_allclose(found.params["x"], minimum, atol=3e-3)


@pytest.mark.parametrize("objective", [ROSENBROCK, TWO_WELLS, KINK])
def test_no_search_affects_another(objective):
    starts = np.vstack([np.random.default_rng(0).normal(0, 2, (8, 2)), [0, 0], [np.nan, 0]])
    together = minimise(objective, starts, 30)
    for k, start in enumerate(starts):
        alone = minimise(objective, [start], 30)
        assert (alone.failure[0], alone.on_kink[0]) == (together.failure[k], together.on_kink[k])
        assert_allclose(alone.iterate.x[0], together.iterate.x[k], atol=1e-12)


def test_it_says_when_it_has_run_out_of_steps():
    assert "ran out of steps" in minimise(ROSENBROCK, [[-1.2, 1.0]], 3).failure[0]


def test_it_leaves_a_saddle_and_keeps_the_lower_of_two_minima():
    assert abs(minimise(TWO_WELLS, [[0.0, 0.0]]).iterate.x[0, 0]) > 0.9
    x = np.array([[1.0, 0.0], [-3.0, 1.0], [2.0, 2.0]])
    starts = Candidates(np.array([0, 0, 1]), np.array([0, 1, 0]), x)
    best = best_starts(Search(Evaluator(TWO_WELLS, Runner()), 2000), None, starts, 2)
    assert best[0, 0] < -1 and best[1].tolist() == [2, 2]
