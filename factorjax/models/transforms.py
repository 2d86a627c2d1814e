"""Transforms from the optimiser's unconstrained coordinates to named parameters.

Every unconstrained vector gives valid parameters, and a step of 1 is a moderate change whatever
the units. An edge that real fits reach is put at a *fold*: a finite point where the map turns back,
as x² does at 0. A maximum on that edge is then an ordinary maximum to the optimiser.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.errors import InputError
from factorjax.models.host import HostModule
from factorjax.models.parameters import Params, Values


class AbstractTransform(HostModule):
    """A map from unconstrained coordinates to one or more parameters.

    It may read the parameters that earlier transforms gave.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """Return how many unconstrained coordinates the transform takes."""

    @abc.abstractmethod
    def constrain(self, x: Float[Array, " size"], earlier: Params) -> Params:
        """Return the transform's parameters at the coordinates x."""

    @abc.abstractmethod
    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        """Return coordinates that give exactly the values, even on a fold, as saved fits need."""

    def start(self, values: Values) -> Float[np.ndarray, " size"]:
        """Return coordinates to start a search at the values, moved off any fold.

        On a fold the gradient is 0, and a search would stay.
        """
        return self.unconstrain(values)

    def penalty(self, params: Values) -> Any:
        """Return what the transform adds to the loss, to settle what the data do not.

        On the host, `params` may have a leading axis of data sets, and the result then has it too.
        """
        return 0

    def check_samplable(self) -> None:
        """Raise `InputError` if a sampler cannot keep the constraint that this transform keeps."""


@final
class Held(AbstractTransform):
    """The transform of a fixed parameter, which takes no coordinates."""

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
    """An elementwise map, its inverse in NumPy, and the values that a search may start between."""

    forward: Callable[[Array], Array]
    inverse: Callable[[np.ndarray], np.ndarray]
    interior: tuple[float, float] = (-math.inf, math.inf)
    #: Where a search starts if it is told 0, for a curve that only approaches 0.
    instead_of_zero: float = 0.0


# Curves hold named functions, because a fit that holds a lambda cannot be pickled.
def _same(x: Array) -> Array:
    return jnp.asarray(x)


def _exp(x: Array) -> Array:
    return jnp.exp(x)


def _log(v: np.ndarray) -> np.ndarray:
    return np.log(np.where(v == 0, 1e-17, v))


def _wrapped(x: Array) -> Array:
    return jnp.arctan(jnp.tan(x))


def _sine_squared(x: Array) -> Array:
    return jnp.sin(x) ** 2


def _inverse_sine_squared(v: np.ndarray) -> np.ndarray:
    return np.arcsin(np.sqrt(np.clip(v, 0, 1)))


def _cosh(x: Array) -> Array:
    return jnp.cosh(x)


def _inverse_cosh(v: np.ndarray) -> np.ndarray:
    return np.arccosh(np.maximum(v, 1))


def _threshold(x: Array) -> Array:
    return 8 / jnp.sqrt(x * x + (8 / 508) ** 2) - 8


def _inverse_threshold(v: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum((8 / np.maximum(v + 8, 1e-15)) ** 2 - (8 / 508) ** 2, 0))


def _wide(x: Array) -> Array:
    return jnp.sinh(6 * jnp.tanh(x / 6))


def _inverse_wide(v: np.ndarray) -> np.ndarray:
    return 6 * np.arctanh(np.clip(np.arcsinh(v) / 6, 1e-16 - 1, 1 - 1e-16))


IDENTITY = Curve(_same, np.asarray)
LOG = Curve(_exp, _log, instead_of_zero=0.1)
#: Onto (−π/2, π/2), round and round.
ANGLE = Curve(_wrapped, np.asarray)
#: Onto [0, 1], with a fold at each end.
UNIT = Curve(_sine_squared, _inverse_sine_squared, (0.005, 0.995))
#: Onto [1, ∞), with a fold at 1.
ABOVE_ONE = Curve(_cosh, _inverse_cosh, (1.01, math.inf))
#: Onto (−8, 500]. The fold stands for c0 → ∞, which the likelihood approaches as 1/c0².
THRESHOLD = Curve(_threshold, _inverse_threshold, (-6, 100))
#: Onto (−202, 202), nearly logarithmic, so that ridges along rays are straight.
WIDE = Curve(_wide, _inverse_wide, (-190, 190))


@final
class Elementwise(AbstractTransform):
    """A transform that gives offset + scale · curve(x) in the `free` entries, else `offset`."""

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

    def _on_curve(self, values: Values) -> Float[np.ndarray, " size"]:
        moved = (np.asarray(values[self.name]) - np.asarray(self.offset)) / np.asarray(self.scale)
        leading = moved.shape[: moved.ndim - np.ndim(self.offset)]
        return moved.reshape(*leading, -1)[..., list(self.free)]

    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        return self.curve.inverse(self._on_curve(values))

    def start(self, values: Values) -> Float[np.ndarray, " size"]:
        given = self._on_curve(values)
        given = np.where(given == 0, self.curve.instead_of_zero, given)
        with np.errstate(invalid="ignore"):
            x = self.curve.inverse(np.clip(given, *self.curve.interior))
        if not np.isfinite(x).all():
            raise InputError(f"{self.name} cannot start at {values[self.name]}.")
        return x


def elementwise(
    name: str,
    fixed: Values,
    curve: Curve,
    offset: float = 0.0,
    scale: float = 1.0,
    shape: tuple[int, ...] = (),
) -> AbstractTransform:
    held = np.asarray(fixed.get(name, np.full(shape, np.nan)))
    free = np.isnan(held)
    if not free.any():
        return Held(name, held)
    entries = tuple(np.flatnonzero(free).tolist())
    return Elementwise(name, curve, np.where(free, offset, held), np.array(scale, float), entries)


WIDEST = 3 * math.sinh(5)


@final
class Linear(AbstractTransform):
    """A transform that gives offset + matrix @ x, with `inverse` a left inverse of the matrix.

    `centred` adds half the square of the value's mean to the loss. That picks the mean 0 from a
    ridge of equally good fits, and gives way where the data need another.

    `wide` first stretches x along its own direction, ever faster, up to a fold at the length
    `WIDEST`. A maximum at infinity is then some twenty steps away, and not thousands.
    """

    name: str = eqx.field(static=True)
    offset: Float[Leaf, " p"]
    matrix: Float[Leaf, "p size"]
    inverse: Float[Leaf, "size p"]
    centred: bool = eqx.field(static=True, default=False)
    wide: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def penalty(self, params: Values) -> Any:
        return params[self.name].mean(-1) ** 2 / 2 if self.centred else 0

    def constrain(self, x: Float[Array, " size"], earlier: Params) -> Params:
        if self.wide:
            length = jnp.sqrt(x @ x + 1e-30)
            x = x * (3 * jnp.sinh(5 * jnp.sin(length / 15)) / length)
        return {self.name: self.offset + self.matrix @ x}

    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        x = (np.asarray(values[self.name]) - np.asarray(self.offset)) @ np.asarray(self.inverse).T
        if self.wide and (length := np.linalg.norm(x)):
            return x * (15 * np.arcsin(min(np.arcsinh(length / 3) / 5, 1)) / length)
        return x


def linear(
    name: str,
    fixed: Values,
    design: Float[np.ndarray, "m p"],
    centre: Float[np.ndarray, " p"] | float = 0.0,
    labels: tuple[str, ...] = (),
    wide: bool = False,
) -> AbstractTransform:
    """Return a transform for regression coefficients.

    It is scaled so that a unit step moves `design @ value` by 1 in root mean square.
    """
    held = np.asarray(fixed.get(name, np.full(design.shape[1], np.nan)))
    free = np.flatnonzero(np.isnan(held))
    if not len(free):
        return Held(name, held)
    root = np.zeros((len(free), len(free)))
    root[: len(design)] = np.linalg.qr(design[:, free]).R / math.sqrt(len(design))
    if (collinear := np.abs(np.diag(root)) <= 1e-10 * np.linalg.norm(root, axis=0)).any():
        k = collinear.argmax()
        raise InputError(
            f"The term {labels[free[k]]!r} of {name} is constant, or a combination of the terms "
            "before it, so its coefficient cannot be estimated. Leave it out or fix it."
        )
    root *= np.sign(np.diag(root))[:, None]
    matrix, inverse = np.zeros((len(held), len(free))), np.zeros((len(free), len(held)))
    matrix[free], inverse[:, free] = np.linalg.inv(root), root
    return Linear(name, np.where(np.isnan(held), centre, held), matrix, inverse, wide=wide)


@final
class Parameterisation(HostModule):
    """Transforms side by side in one unconstrained vector."""

    transforms: tuple[AbstractTransform, ...]

    @property
    def size(self) -> int:
        return sum(transform.size for transform in self.transforms)

    def constrain(self, x: Float[Array, " size"]) -> Params:
        params: Params = {}
        start = 0
        for transform in self.transforms:
            params |= transform.constrain(x[start : start + transform.size], params)
            start += transform.size
        return params

    @property
    def n_penalised(self) -> int:
        """Return how many directions the penalty settles, because the data do not."""
        return sum(isinstance(own, Linear) and own.centred for own in self.transforms)

    def penalty(self, params: Values) -> Any:
        return sum(transform.penalty(params) for transform in self.transforms)

    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        return np.concatenate([transform.unconstrain(values) for transform in self.transforms])

    def start(self, values: Values) -> Float[np.ndarray, "*batch size"]:
        parts = [transform.start(values) for transform in self.transforms]
        if leading := max(part.shape[:-1] for part in parts):
            parts = [np.broadcast_to(part, (*leading, part.shape[-1])) for part in parts]
        return np.concatenate(parts, -1)
