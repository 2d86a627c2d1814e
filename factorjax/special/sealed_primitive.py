"""A primitive that holds an elementwise function. It needs JAX's internals, so only the versions
that `sealing.py` names import it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from factorjax._precision import own_settings

_Elementwise = Callable[..., list[Array]]


def in_primitive(function: Callable[..., Array]) -> Callable[..., Array]:
    def listed(*x: Array) -> list[Array]:
        return [function(*x)]

    return lambda *x: _call.bind(*jnp.broadcast_arrays(*x), function=listed, outputs=1)[0]


@own_settings
def _evaluate(*x: Array, function: _Elementwise, outputs: int) -> list[Array]:
    return function(*x)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, function: _Elementwise, outputs: int
) -> tuple[list[Array], list[Array]]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def with_partials(*x: Array) -> list[Array]:
        def of_moving(*values: Array) -> list[Array]:
            given = dict(zip(moving, values, strict=True))
            return function(*(given.get(i, fixed) for i, fixed in enumerate(x)))

        def along(direction: Array) -> tuple[list[Array], list[Array]]:
            steps = [weight + jnp.zeros_like(x[0]) for weight in direction]
            return jax.jvp(of_moving, [x[i] for i in moving], steps)

        values, partials = jax.vmap(along, out_axes=(None, 0))(
            jnp.eye(len(moving), dtype=x[0].dtype)
        )
        return values + [partial[k] for partial in partials for k in range(len(moving))]

    results = _call.bind(*primals, function=with_partials, outputs=outputs * (1 + len(moving)))
    partials = iter(results[outputs:])
    return results[:outputs], [
        functools.reduce(jnp.add, [next(partials) * tangents[i] for i in moving])
        for _ in range(outputs)
    ]


def _batch(x: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[list, list]:
    moved = (
        v if axis is None else jnp.moveaxis(v, axis, 0) for v, axis in zip(x, axes, strict=True)
    )
    return _call.bind(*jnp.broadcast_arrays(*moved), **params), [0] * params["outputs"]


_call = Primitive("factorjax_sealed")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_abstract_eval(lambda *x, function, outputs: [x[0].update(weak_type=False)] * outputs)
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
