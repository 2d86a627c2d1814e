"""The cdf and the joint survival function of a model's pairs, for checks and diagnostics."""

from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, Int

from factorjax.engine.executable import Executable
from factorjax._types import Leaf
from factorjax.engine.programs import Static, compiled, executable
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


def pair_chances(
    objective: Objective,
    dim: int,
    params: Values,
    pairs: Int[np.ndarray, "m 2"],
    a1: Float[np.ndarray, " t"],
    a2: Float[np.ndarray, " t"],
) -> Chances:
    """Of each pair at each point z = exp(−a), as arrays of shape [t, m]."""
    family, parameterisation = objective.family, objective.parameterisation
    x, most, found = parameterisation.unconstrain(params), most_pairs(family, dim), []
    for some in np.split(pairs, range(most, len(pairs), most)):
        pair_map = PairMap(pair_chunk(family, parameterisation, dim, some))
        fields = np.asarray(pair_map.fields(x))[: len(some)].T[:, None]
        columns = np.array(np.broadcast_arrays(a1[:, None], a2[:, None], *fields, some[:, 0])[:-1])
        flat = columns.reshape(len(columns), -1)
        tiles = np.pad(flat, ((0, 0), (0, -flat.shape[1] % _AT_ONCE)), "edge")
        program = prepare(pair_map.pair_type)
        results = shared_map(
            lambda tile, program=program, kind=pair_map.pair_type: np.array(program(kind, tile)),
            np.split(tiles, tiles.shape[1] // _AT_ONCE, 1),
        )
        found.append(np.hstack(results)[:, : flat.shape[1]].reshape(2, len(a1), len(some)))
    return Chances(*np.concatenate(found, 2))
