"""The family of `Model(groups=...)`. A group's parameters end in its number, as in `dep_2`."""

from collections.abc import Iterator
from typing import ClassVar, final

import equinox as eqx
import numpy as np

from factorjax.laws.base import AbstractLaw
from factorjax.laws.groups import IndependentGroups
from factorjax.models.defaults import Edge
from factorjax.models.derived.suffixes import suffixed, with_suffix, without_suffix
from factorjax.models.family import AbstractFamily, AbstractFreeFamily, Starts, as_groups
from factorjax.models.parameters import Parameter, Params, Values
from factorjax.models.rough import RoughEstimates
from factorjax.models.transforms import AbstractTransform, Held


@final
class Grouped(AbstractFreeFamily):
    """The family of independent groups of variables, each with a family of its own.

    If every variable stands alone, its one parameter is the logistic `dep`, held at 1.
    """

    law_type: ClassVar[type[AbstractLaw]] = IndependentGroups
    #: For each group of two or more variables: its family, its number from 1, and its columns.
    parts: tuple[AbstractFamily, ...]
    numbers: tuple[int, ...] = eqx.field(static=True)
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def _each(self) -> Iterator[tuple[AbstractFamily, str]]:
        return zip(self.parts, (f"_{number}" for number in self.numbers), strict=True)

    @property
    def searches(self) -> int:  # type: ignore[override]
        return max((part.searches for part in self.parts), default=1)

    @property
    def nonregular(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name + end for part, end in self._each() for name in part.nonregular)

    @property
    def crosses_cliffs(self) -> bool:  # type: ignore[override]
        return any(part.crosses_cliffs for part in self.parts)

    @property
    def persists(self) -> bool:
        return all(part.persists for part in self.parts)

    def parameters(self) -> dict[str, Parameter]:
        found = {k + end: v for part, end in self._each() for k, v in part.parameters().items()}
        return found or {"dep": Parameter(low=0.005, high=1)}

    def law(self, params: Params) -> IndependentGroups:
        laws = [part.law(without_suffix(params, end)) for part, end in self._each()]
        return IndependentGroups(laws, self.members, self.dim)

    def transforms(self, fixed: Values) -> list[AbstractTransform]:
        return [
            suffixed(transform, end)
            for part, end in self._each()
            for transform in part.transforms(without_suffix(fixed, end))
        ] or [Held("dep", np.ones(()))]

    def starts(self, rough: RoughEstimates, given: Values) -> Starts:
        """Return the groups' own starts side by side, with the shorter lists repeated."""
        each = [
            as_groups(
                part.starts(RoughEstimates(rough.lam[np.ix_(own, own)]), without_suffix(given, end))
            )
            for (part, end), own in zip(self._each(), self.members, strict=True)
        ]

        def together(k: int, m: int) -> dict:
            found = {"dep": 1.0}
            for (_, end), own in zip(self._each(), each, strict=True):
                alike = own[k % len(own)]
                found |= with_suffix(alike[m % len(alike)], end)
            return found

        widest = max((len(alike) for own in each for alike in own), default=1)
        return [
            [together(k, m) for m in range(widest)] for k in range(max(map(len, each), default=1))
        ]

    def edges(self, params: Values) -> list[Edge]:
        return [
            edge._replace(
                names=tuple(name + end for name in edge.names),
                sentence=f"In group {end[1:]}: {edge.sentence}",
            )
            for part, end in self._each()
            for edge in part.edges(without_suffix(params, end))
        ]

    def further_starts(self, params: Values) -> Starts:
        """Return each group's further starts, with the other groups at their estimates."""
        return [
            [{**params, **with_suffix(start, end)} for start in alike]
            for part, end in self._each()
            for alike in as_groups(part.further_starts(without_suffix(params, end)))
        ]

    def relabelled(self, params: Values, fixed: Values) -> Values | None:
        found: dict = {}
        for part, end in self._each():
            own = part.relabelled(without_suffix(params, end), without_suffix(fixed, end))
            found |= with_suffix(own or {}, end)
        return {**params, **found} if found else None

    def cliffs(self) -> tuple[str, ...]:
        split = ((end, *own.partition("[")) for part, end in self._each() for own in part.cliffs())
        return tuple(name + end + bracket + index for end, name, bracket, index in split)

    def normals_by_name(self, params: Values) -> dict[str, np.ndarray]:
        return {
            name + end: own
            for part, end in self._each()
            for name, own in part.normals_by_name(without_suffix(params, end)).items()
        }

    def weak(self) -> tuple[str, ...]:
        return tuple(name + end for part, end in self._each() for name in part.weak())

    def meaning(self, name: str, index: tuple[int, ...], variables: tuple[str, ...]) -> str:
        own, _, number = name.rpartition("_")
        k = self.numbers.index(int(number))
        return self.parts[k].meaning(own, index, tuple(variables[j] for j in self.members[k]))

    def conventions(self, fixed: Values) -> list[str]:
        return [
            f"In group {end[1:]}: {sentence}"
            for part, end in self._each()
            for sentence in part.conventions(without_suffix(fixed, end))
        ]
