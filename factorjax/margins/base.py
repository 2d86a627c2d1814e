"""What fitted margins can do."""

import abc
import dataclasses
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float

from factorjax.errors import InputError
from factorjax.margins.extreme_value import naming
from factorjax.margins.site_tail import Tail
from factorjax.margins.ties import Resolution

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class AbstractMargins(abc.ABC):
    """The distribution F of each variable.

    The standard scale is the log of a *rate*: −log F for maxima (1/z on the unit Fréchet scale),
    and 1 − F for exceedances (1/y on the unit Pareto scale).

    Attributes:
        kind: 'frechet', 'pareto', 'ranks', 'gev' or 'gpd'.
        params: The margins' parameters by name, if they have any.
        notes: Sentences on anything that needs attention.
    """

    kind: ClassVar[str]
    #: Whether the margins were estimated, so that their uncertainty reaches the dependence.
    estimated: ClassVar[bool] = True

    _values: Float[np.ndarray, "n d"]
    _names: tuple[str, ...]
    params: Arrays = field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    #: None where every value is taken as exact.
    _resolution: Resolution | None = field(default=None, kw_only=True)

    @abc.abstractmethod
    def _log_rate(self, levels: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]: ...

    @abc.abstractmethod
    def _level(self, log_rate: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]: ...

    def _standard(self) -> Float[np.ndarray, "n d"]:
        """The data's own log-rates."""
        return self._log_rate(self._values)

    def _bounds(self) -> Float[np.ndarray, "2 n d"]:
        """The log-rates at the upper and lower end of what each value stands for."""
        if self._resolution is None:
            return np.stack([self._standard()] * 2)
        return self._log_rate(self._resolution.bounds(self._values))

    def _uniforms(self) -> Float[np.ndarray, "n d"]:
        """Uniform if the margins fit, and NaN for values that they do not describe. Tied values
        are spread over their cell."""
        return np.full(self._values.shape, np.nan)

    def _misfits(self) -> Bool[np.ndarray, " d"]:
        """Which margins plainly do not fit their data."""
        return np.zeros(len(self._names), bool)

    def _misfit_notes(self, among: np.ndarray | bool = True) -> list[str]:
        if not (listed := naming(self._names, self._misfits() & among)):
            return []
        return [
            f"The margins plainly misfit the data of {listed}, so levels and probabilities that "
            "rest on them may be far off. See marginal_qq."
        ]

    def _influence(self) -> Arrays:
        """What each row adds to the error of each of `params`: [n, *shape] by name."""
        return {}

    def _own_tail(self, j: int, level: float) -> Tail | None:
        """Column j's GEV or GPD, if it describes `level` and rests on few values, all its own."""
        return None

    def _log_share(self) -> Float[np.ndarray, " d"]:
        """What the log-rates of those tails are relative to."""
        return np.zeros(len(self._names))

    def _moved(self, steps: Arrays) -> Self:
        """With `params` moved by these steps. A scale moves by a factor, to stay positive."""
        params = {name: value + steps[name] for name, value in self.params.items()}
        if self._scale_by_site():
            params["scale"] = self.params["scale"] * np.exp(steps["scale"] / self.params["scale"])
        return dataclasses.replace(self, params=params)

    def _scale_by_site(self) -> bool:
        return "scale" in self.params

    def _rate_influence(self, levels: Float[np.ndarray, " d"]) -> Float[np.ndarray, "n d"]:
        """What each row adds to the error of `_log_rate(levels)`, other than through `params`."""
        return np.zeros_like(self._values)

    def _carry(self, cross: Float[np.ndarray, "p n k"]) -> Float[np.ndarray, "n p"]:
        """What each row adds, through the margins, to a score whose slopes in a are `cross`.

        They are slopes in `_standard`, or with twice the columns in both of `_bounds`.
        """
        return np.zeros((len(self._values), len(cross)))

    def __repr__(self) -> str:
        return f"<Margins: {self.kind}, {len(self._names)} variables>"

    def _refuse(self, bad: np.ndarray, values: np.ndarray, rule: str) -> None:
        for *row, column in np.argwhere(bad)[:1]:
            place = f" in row {row[0] + 1}" if values is self._values else ""
            raise InputError(
                f"Column {self._names[column]!r} has {values[(*row, column)]:g}{place}, but {rule}"
            )
