"""The search, on losses that have nothing to do with extremes."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorjax.engine.tasks import run
from factorjax.optimise.multistart import best_start
from factorjax.optimise.search import Search


class Plain(eqx.Module):
    loss: Callable = eqx.field(static=True)

    def constrain(self, x):
        return {"x": x}


ROSENBROCK = Plain(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
TWO_WELLS = Plain(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2 + 0.1 * x[0] ** 3)
KINK = Plain(lambda x: jnp.abs(x[0] - x[1]) + (x[0] - 1) ** 2 + (x[1] - 1.5) ** 2)


@pytest.mark.parametrize(
    ("objective", "start", "minimum", "on_kink"),
    [(ROSENBROCK, [-1.2, 1.0], [1, 1], False), (KINK, [3.0, -2.0], [1.25, 1.25], True)],
)
def test_it_finds_the_minimum(objective, start, minimum, on_kink):
    found = run(Search(objective, 2000).minimise(np.array(start)))
    assert (found.failure, found.on_kink) == (None, on_kink)
    assert_allclose(found.params["x"], minimum, atol=3e-3)


def test_it_says_when_it_has_run_out_of_steps():
    assert "ran out of steps" in run(Search(ROSENBROCK, 3).minimise(np.array([-1.2, 1.0]))).failure


def test_it_leaves_a_saddle_and_keeps_the_lower_of_two_minima():
    assert abs(run(Search(TWO_WELLS, 2000).minimise(np.zeros(2))).iterate.x[0]) > 0.9
    groups = [[np.array([1.0, 0.0])], [np.array([-3.0, 1.0])]]
    best = run(best_start(Search(TWO_WELLS, 2000), None, groups, 2))
    assert best[0] < -1
