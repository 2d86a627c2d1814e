import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from factorjax.special import sealing
from factorjax.special.sealing import sealed


@jax.custom_jvp
def opaque_exp(x):
    return jax.lax.stop_gradient(jnp.exp(x))


opaque_exp.defjvps(lambda tangent, value, x: tangent * value)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_through_a_loop(outer):
    def total(function, p):
        def step(carry, x):
            return jax.vmap(function, (0, None))(carry * x, p[1]), None

        return jax.lax.scan(step, p, jnp.array([0.3, -0.5]))[0].sum()

    p = jnp.array([0.4, 0.7])
    hessian = jax.jit(outer(jax.grad(total, 1), 1), static_argnums=0)
    value = hessian(sealed(lambda x, y: opaque_exp(x * y) + y), p)
    np.testing.assert_allclose(value, hessian(lambda x, y: jnp.exp(x * y) + y, p), rtol=1e-13)


def test_a_later_jax_is_asked_for_none_of_its_internals(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 13, 0))
    monkeypatch.setitem(sys.modules, "factorjax.special.sealed_primitive", None)
    assert sealed(opaque_exp) is opaque_exp
    package = Path(sealing.__file__).parents[1]
    unsettled = r"^(from|import) jax(\._src|\.interpreters|\.extend|\.experimental)"
    users = [
        p.name for p in package.rglob("*.py") if re.search(unsettled, p.read_text("utf-8"), re.M)
    ]
    assert users == ["sealed_primitive.py"]
