"""The scores of several data sets at one point. Their columns lie side by side in one table, and
each pair is repeated for each of them, so that one call of the kernel serves many."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from factorjax.engine.threads import cuts, shared_map
from factorjax.likelihoods.tiled import AbstractTiled
from factorjax.strips import kernels
from factorjax.strips.chunk import Chunk, Pairs


def _of_chunk(
    pairs: Pairs,
    likelihood: AbstractTiled,
    table: kernels.Table,
    x: np.ndarray,
    offsets: np.ndarray,
) -> Float[np.ndarray, "b p"]:
    """`offsets` holds the first column of each data set in the table."""
    pair_map, m, found = pairs.pair_map, len(pairs.weight), []
    fields, jacobian = np.asarray(pair_map.fields(x))[:m], pair_map.jacobian(x)[:m]
    for first, last in cuts(len(offsets), -(-len(offsets) // (pair_map.capacity // m))):
        columns, count = np.vstack(pairs.columns + offsets[first:last, None, None]), last - first
        repeated = pairs._replace(columns=columns, weight=np.tile(pairs.weight, count))
        gradients = Chunk(repeated, likelihood, table).pair_gradients(np.tile(fields, (count, 1)))
        found.append(gradients.reshape(count, -1) @ jacobian.reshape(-1, len(x)))
    return np.vstack(found)


def replicate_scores(
    chunks: Sequence[Pairs],
    likelihood: AbstractTiled,
    x: np.ndarray,
    data: Float[np.ndarray, "b n d"],
) -> Float[np.ndarray, "b p"]:
    """For a likelihood with no rows or constants of its own, as those of maxima are."""
    (count, n, d), found = data.shape, []
    at_once = max(kernels.LEAST_TABLE // (d * -(-n // kernels.ROWS)), 1)
    for some in np.split(data, range(at_once, count, at_once)):
        table = kernels.table_of(np.hstack(list(some)))
        offsets = d * np.arange(len(some), dtype=chunks[0].columns.dtype)
        parts = shared_map(lambda pairs: _of_chunk(pairs, likelihood, table, x, offsets), chunks)  # noqa: B023
        found.append(sum(parts))
    return np.vstack(found)
