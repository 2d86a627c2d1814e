"""The cdf and the joint survival function of a model's pairs, for checks and diagnostics."""

from typing import NamedTuple

import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, Int

from factorjax._types import Leaf
from factorjax.engine.executable import Executable
from factorjax.engine.programs import Static, executable
from factorjax.engine.threads import shared_map
from factorjax.models.parameters import Values
from factorjax.problem.objective import Objective
from factorjax.strips.pair_map import PairMap, most_pairs, pair_chunk

_AT_ONCE = 2048


class Chances(NamedTuple):
    log_cdf: Float[Leaf, "*s"]
    joint_survival: Float[Leaf, "*s"]


def _chances(pair_type: PyTreeDef, columns: Float[Array, "2+k size"]) -> Chances:
    a1, a2, *fields = columns
    pair = pair_type.unflatten(fields)
    return Chances(pair.log_cdf(a1, a2), pair.joint_survival(a1, a2))


def prepare(pair_type: Static) -> Executable:
    return executable(_chances, pair_type, np.zeros((2 + pair_type.value.num_leaves, _AT_ONCE)))


def _of_chunk(pair_map: PairMap, x: np.ndarray, count: int, points: np.ndarray) -> np.ndarray:
    fields, pair_type = np.asarray(pair_map.fields(x))[:count], pair_map.pair_type
    columns = np.vstack([points.repeat(count, 1), np.tile(fields.T, points.shape[1])])
    padded = np.pad(columns, ((0, 0), (0, -columns.shape[1] % _AT_ONCE)), "edge")
    program = prepare(pair_type).after(pair_type)
    tiles = np.split(padded, padded.shape[1] // _AT_ONCE, 1)
    found = np.hstack(shared_map(lambda tile: np.array(program(tile)), tiles))
    return found[:, : columns.shape[1]].reshape(2, -1, count)


def pair_chances(
    objective: Objective,
    dim: int,
    params: Values,
    pairs: Int[np.ndarray, "m 2"],
    a1: Float[np.ndarray, " t"],
    a2: Float[np.ndarray, " t"],
) -> Chances:
    """Of each pair at each point z = exp(−a), as arrays of shape [t, m]."""
    x, most = objective.parameterisation.unconstrain(params), most_pairs(objective.family, dim)
    found = [
        _of_chunk(PairMap(pair_chunk(objective, dim, some)), x, len(some), np.stack([a1, a2]))
        for some in np.split(pairs, range(most, len(pairs), most))
    ]
    return Chances(*np.concatenate(found, 2))
