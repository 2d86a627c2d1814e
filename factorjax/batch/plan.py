"""How a batch is cut into chunks, and how many lanes its programs start from."""

from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from factorjax.engine.devices import platform_of
from factorjax.errors import InputError
from factorjax.problem.build import Padding
from factorjax.problem.exceedances import Exceedances
from factorjax.problem.half_samples import HALF_SAMPLES
from factorjax.problem.problem import Problem

#: On a CPU a larger chunk would only make checkpoints rarer. It has about so many terms, and
#: between so many data sets.
_TERMS_ON_A_CPU, _CHUNK_ON_A_CPU = 2**23, (16, 512)
#: More lanes would idle while the last jobs of a step finish, and fewer would take more launches.
_MEMBERS_A_LANE, _LEAST_LANES = 12, 16
#: A first guess at a term's temporaries, which spares most programs a second compilation.
_BYTES_A_TERM = 400


class Plan(NamedTuple):
    #: How many data sets a chunk holds, and about how many bytes they take on each device.
    capacity: int
    resident: float
    #: The most lanes on each device. XLA's analysis of each program may lower that.
    lanes: int


def _bytes_held(problem: Problem) -> float:
    """Return roughly how many bytes one data set holds.

    They are for its arrays, what its margins keep, and the results of its largest step.
    """
    objective, size = problem.objective, problem.frame.parameterisation.size + 1
    arrays = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(objective))
    results = size + objective.data.size * problem.margins.estimated + len(objective.data)
    return 5 * (arrays + problem.obs.values.nbytes) + 16 * size * results


def plan_for(
    first: Problem, count: int, padding: Padding, memory: float, mesh: Mesh | None
) -> Plan:
    """Return the chunk size and the lanes, with half of `memory` for data and half for programs."""
    if (each := _bytes_held(first)) > memory:
        raise InputError(
            f"One data set needs about {each / 2**20:.1f} MiB, more than the memory budget."
        )
    each += 100 * len(first.frame.examined.pairs) + 40 * first.obs.values.shape[1] * padding.series
    if isinstance(first.extremes, Exceedances):
        each += HALF_SAMPLES * (16 * first.frame.parameterisation.size + padding.series)
    devices, most = mesh.size if mesh else 1, max(int(min(memory / 2 / each, 2**20)), 1)
    tiles, (rows, d) = first.frame.tiles, first.objective.data.shape
    tile_count, width = (1, d * d) if tiles is None else tiles.weight.shape
    if platform_of(mesh) == "cpu":
        work = tile_count * width * rows + 50 * first.frame.parameterisation.size**2
        capacity, lanes = min(most, int(np.clip(_TERMS_ON_A_CPU // work, *_CHUNK_ON_A_CPU))), 1
    else:
        capacity = -(-count // -(-count // most))
        own = -(-capacity // devices)
        fitting = memory / 2 / (_BYTES_A_TERM * width * first.frame.cost)
        lanes = max(int(min(max(own // _MEMBERS_A_LANE, _LEAST_LANES), own, fitting)), 1)
    capacity = -(-capacity // devices) * devices
    return Plan(capacity, min(capacity * each, memory / 2), lanes)
