"""The parameter `rho`: one correlation between all gates."""

from factorjax.models.family import Edge
from factorjax.models.parameters import Parameter, Values
from factorjax.models.transforms import UNIT, AbstractTransform, elementwise


def rho_parameter(d: int) -> Parameter:
    return Parameter(low=-1 / max(d - 1, 1), high=1)


def rho_transform(d: int, fixed: Values) -> AbstractTransform:
    low = rho_parameter(d).low
    return elementwise("rho", fixed, UNIT, low, 1 - low)


def rho_edges(d: int, params: Values) -> list[Edge]:
    low = rho_parameter(d).low
    if params["rho"] > 1 - 1e-4:
        return [Edge(("rho",), "rho has reached 1, where the gates are nested.")]
    if params["rho"] < low + 1e-4:
        return [Edge(("rho",), f"rho has reached {low:.3g}, the least that {d} gates can share.")]
    return []
