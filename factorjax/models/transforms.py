"""Maps from unconstrained numbers to named parameters.

Every unconstrained vector gives valid parameters, and a step of 1 is a moderate change whatever
the units. An edge that real fits reach is put at a finite point where the map folds back, so that
a maximum on that edge is an ordinary maximum to the optimiser.
"""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.errors import InputError

Params = dict[str, Array]
Values = Mapping[str, Any]


class Parameter(NamedTuple):
    """A parameter's shape and range. `symmetric` marks a matrix with a constant diagonal."""

    shape: tuple[int, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    symmetric: bool = False
    #: For an angle: the turn that changes nothing.
    period: float | None = None


POSITIVE = Parameter(low=0)


class AbstractBlock(eqx.Module):
    """One or more parameters. A block may read those of the blocks before it."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def constrain(self, x: Float[Array, " size"], earlier: Params) -> Params: ...

    @abc.abstractmethod
    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        """A point that gives these values or, if they lie on a fold, values just inside it."""


@final
class Held(AbstractBlock):
    name: str = eqx.field(static=True)
    value: Float[Leaf, "..."]

    @property
    def size(self) -> int:
        return 0

    def constrain(self, x: Float[Array, " 0"], earlier: Params) -> Params:
        return {self.name: self.value}

    def unconstrain(self, values: Values) -> Float[np.ndarray, " 0"]:
        return np.empty(0)


class Curve(NamedTuple):
    """An elementwise map, and its inverse in NumPy."""

    forward: Callable[[Array], Array]
    inverse: Callable[[np.ndarray], np.ndarray]


LOG = Curve(jnp.exp, np.log)
#: Onto [0, 1], with a fold at each end.
UNIT = Curve(lambda x: jnp.sin(x) ** 2, lambda v: np.arcsin(np.sqrt(np.clip(v, 0.005, 0.995))))
#: Onto (−8, 500]. The fold stands for c0 → ∞, which the likelihood approaches as 1/c0².
THRESHOLD = Curve(
    lambda x: 8 / jnp.sqrt(x * x + (8 / 508) ** 2) - 8,
    lambda v: np.sqrt((8 / (np.clip(v, -6, 100) + 8)) ** 2 - (8 / 508) ** 2),
)
#: Onto (−202, 202), nearly logarithmic, so that ridges along rays are straight.
WIDE = Curve(
    lambda x: jnp.sinh(6 * jnp.tanh(x / 6)),
    lambda v: 6 * np.arctanh(np.arcsinh(np.clip(v, -190, 190)) / 6),
)


@final
class Elementwise(AbstractBlock):
    """offset + scale · curve(x) in the `free` entries, and `offset` in the rest."""

    name: str = eqx.field(static=True)
    curve: Curve = eqx.field(static=True)
    offset: Float[Leaf, "..."]
    scale: Float[Leaf, ""]
    free: tuple[int, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.free)

    def constrain(self, x: Float[Array, " size"], earlier: Params) -> Params:
        moved = self.scale * self.curve.forward(x)
        if len(self.free) < self.offset.size:
            moved = jnp.zeros(self.offset.size).at[np.array(self.free)].set(moved)
        return {self.name: self.offset + moved.reshape(self.offset.shape)}

    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        moved = (np.asarray(values[self.name]) - np.asarray(self.offset)) / np.asarray(self.scale)
        return self.curve.inverse(moved.ravel()[list(self.free)])


def elementwise(
    name: str,
    fixed: Values,
    curve: Curve,
    offset: float = 0.0,
    scale: float = 1.0,
    shape: tuple[int, ...] = (),
) -> AbstractBlock:
    held = np.asarray(fixed.get(name, np.full(shape, np.nan)))
    free = np.isnan(held)
    if not free.any():
        return Held(name, held)
    entries = tuple(np.flatnonzero(free).tolist())
    return Elementwise(name, curve, np.where(free, offset, held), np.array(scale, float), entries)


@final
class Linear(AbstractBlock):
    """offset + matrix @ x, with `inverse` a left inverse of the matrix.

    `centred` adds half the square of the value's mean to the loss. That picks the mean 0 from a
    ridge of equally good fits, and gives way where the data need another.
    """

    name: str = eqx.field(static=True)
    offset: Float[Leaf, " p"]
    matrix: Float[Leaf, "p size"]
    inverse: Float[Leaf, "size p"]
    centred: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def constrain(self, x: Float[Array, " size"], earlier: Params) -> Params:
        return {self.name: self.offset + self.matrix @ x}

    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        return np.asarray(self.inverse) @ (np.asarray(values[self.name]) - np.asarray(self.offset))


def linear(
    name: str,
    fixed: Values,
    design: Float[np.ndarray, "m p"],
    centre: Float[np.ndarray, " p"] | float = 0.0,
    labels: tuple[str, ...] = (),
) -> AbstractBlock:
    """Coefficients, scaled so that a unit step moves `design @ value` by 1 in root mean square."""
    held = np.asarray(fixed.get(name, np.full(design.shape[1], np.nan)))
    free = np.flatnonzero(np.isnan(held))
    if not len(free):
        return Held(name, held)
    root = np.zeros((len(free), len(free)))
    root[: len(design)] = np.linalg.qr(design[:, free]).R / math.sqrt(len(design))
    for k in np.flatnonzero(np.abs(np.diag(root)) <= 1e-10 * np.linalg.norm(root, axis=0))[:1]:
        raise InputError(
            f"The term {labels[free[k]]!r} of {name} is constant, or a combination of the terms "
            "before it, so its coefficient cannot be estimated. Leave it out or fix it."
        )
    root *= np.sign(np.diag(root))[:, None]
    matrix, inverse = np.zeros((len(held), len(free))), np.zeros((len(free), len(held)))
    matrix[free], inverse[:, free] = np.linalg.inv(root), root
    return Linear(name, np.where(np.isnan(held), centre, held), matrix, inverse)


@final
class Parameterisation(eqx.Module):
    """Blocks side by side in one unconstrained vector."""

    blocks: tuple[AbstractBlock, ...]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def constrain(self, x: Float[Array, " size"]) -> Params:
        params: Params = {}
        start = 0
        for block in self.blocks:
            params |= block.constrain(x[start : start + block.size], params)
            start += block.size
        return params

    def _centred(self) -> list[str]:
        return [block.name for block in self.blocks if isinstance(block, Linear) and block.centred]

    @property
    def tethers(self) -> int:
        """How many directions the penalty settles, because the data do not."""
        return len(self._centred())

    def penalty(self, params: Values) -> Any:
        return sum(params[name].mean() ** 2 / 2 for name in self._centred())

    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        return np.concatenate([block.unconstrain(values) for block in self.blocks])


def check_values(what: str, values: Values | None, known: Mapping[str, Parameter]) -> dict:
    """Values by name as arrays. NaN in an entry, or a name like 'beta[1]', covers a part."""
    checked: dict[str, np.ndarray] = {}
    for key, value in (values or {}).items():
        name, _, entry = str(key).removesuffix("]").partition("[")
        if name not in known:
            raise InputError(f"{what} names {name!r}, but the parameters are {', '.join(known)}.")
        spec = known[name]
        array = checked.setdefault(name, np.full(spec.shape, np.nan))
        try:
            given = np.array(value, float)
            if spec.symmetric and not entry and given.ndim == 0:
                given = np.where(np.eye(len(array)), float(spec.high == 1), given)
            if not entry and given.shape not in ((), spec.shape):
                raise ValueError
            array[tuple(map(int, entry.split(","))) if entry else ...] = given
        except (ValueError, TypeError, IndexError):
            kind = f"has shape {spec.shape}" if spec.shape else "is one number"
            raise InputError(f"{what} gives {key} = {value!r}, but {name} {kind}.") from None
        inner = array[~np.eye(len(array), dtype=bool)] if spec.symmetric else array
        too_low = inner <= 0 if spec.low == 0 else inner < spec.low
        if (too_low | (inner > spec.high) | np.isinf(inner)).any():
            raise InputError(
                f"{what} gives {key} = {value!r}, outside its range from {spec.low:.4g} to "
                f"{spec.high:.4g}."
            )
        if spec.symmetric and np.isnan(array).any():
            raise InputError(f"{what} must give all of {name}: its entries constrain one another.")
    return {name: array for name, array in checked.items() if not np.isnan(array).all()}


def overridden(values: Values, given: Values) -> dict[str, np.ndarray]:
    """`values`, with the entries that `given` sets."""
    merged = dict(values)
    for name, part in given.items():
        merged[name] = np.where(np.isnan(part), merged.get(name, np.nan), part)
    return merged
