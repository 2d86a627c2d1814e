"""A family that is made from another, at the same sites or in the same dimension."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import equinox as eqx

from factorjax.laws.pair import AbstractMaxStablePair
from factorjax.models.defaults import Edge
from factorjax.models.family import (
    AbstractFamily,
    AbstractFreeFamily,
    AbstractLocalFamily,
    AbstractSpatialFamily,
    Starts,
)
from factorjax.models.parameters import Parameter, Params, Values
from factorjax.models.transforms import AbstractTransform


class AbstractDerived(AbstractFamily):
    """A family made from another, `base`, whose hooks it uses unless a subclass overrides them."""

    #: Makes `base`, from the fields that every free, or every spatial, family has.
    form: eqx.AbstractVar[Callable[..., AbstractFamily]]

    @property
    def base(self) -> AbstractFamily:
        if isinstance(self, AbstractSpatialFamily):
            return self.form(self.geometry, self.correlation, self.anisotropy)
        free = cast(AbstractFreeFamily, self)
        return self.form(free.dim, free.by_pairs)

    def _base_pairs(self, params: Params) -> AbstractMaxStablePair:
        return cast(AbstractMaxStablePair, cast(AbstractLocalFamily, self.base).pairs(params))

    @property
    def searches(self) -> int:  # type: ignore[override]
        return self.base.searches

    @property
    def nonregular(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.base.nonregular

    @property
    def crosses_cliffs(self) -> bool:  # type: ignore[override]
        return self.base.crosses_cliffs

    def parameters(self) -> dict[str, Parameter]:
        return self.base.parameters()

    def edges(self, params: Values) -> list[Edge]:
        return self.base.edges(params)

    def weak(self) -> tuple[str, ...]:
        return self.base.weak()

    def cliffs(self) -> tuple[str, ...]:
        return self.base.cliffs()

    def normals_by_name(self, params: Values) -> dict[str, Any]:
        return self.base.normals_by_name(params)

    def meaning(self, name: str, index: tuple[int, ...], variables: tuple[str, ...]) -> str:
        return self.base.meaning(name, index, variables)

    def conventions(self, fixed: Values) -> list[str]:
        return self.base.conventions(fixed)

    def further_starts(self, params: Values) -> Starts:
        return self.base.further_starts(params)

    def relabelled(self, params: Values, fixed: Values) -> Values | None:
        return self.base.relabelled(params, fixed)

    def transforms(self, fixed: Values) -> list[AbstractTransform]:
        return self.base.transforms(fixed)


@dataclass(frozen=True)
class Form:
    """A derived family's class with its extra fields bound, to be called like any family's."""

    family: type[AbstractDerived]
    fields: tuple[tuple[str, Any], ...]

    def __call__(self, *common: Any) -> AbstractFamily:
        return self.family(*common, **dict(self.fields))


def derive(
    kinds: tuple[type[AbstractDerived], ...], root: type[AbstractFamily], **fields: Any
) -> Form:
    """Return the `Form` of a derived family, with the given fields.

    `kinds` are its local, spatial and free classes. The one of the same kind as `root` is taken.
    """
    bases = AbstractLocalFamily, AbstractSpatialFamily, AbstractFreeFamily
    chosen = next(kind for kind, base in zip(kinds, bases, strict=True) if issubclass(root, base))
    return Form(chosen, tuple(fields.items()))


def underived(family: AbstractFamily) -> AbstractFamily:
    """Return the registered model's own family, without any factors or inversion."""
    return underived(family.base) if isinstance(family, AbstractDerived) else family
