"""A pairwise likelihood whose cost does not depend on the number of rows.

With fixed margins, the log-likelihood of a pair whose one parameter is lam is a smooth function of
it. For the thousands of evaluations of a Markov chain it pays to tabulate that, as a Chebyshev
series in log lam.
"""

import dataclasses
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.laws.base import AbstractLaw
from factorjax.likelihoods.base import AbstractLikelihood
from factorjax.likelihoods.tiled import AbstractTiled, pair_sums
from factorjax.special.elementary import log

_NODES = 14
#: The table covers lam from exp(−_REACH) to exp(_REACH) times its value at the centre.
_REACH = 0.4
#: The most that the table may be off by, summed over all pairs in absolute value.
TOLERANCE = 1e-4


@final
class Tabulated(AbstractLikelihood):
    """Falls back to the exact likelihood whenever any pair leaves the table."""

    exact: AbstractTiled
    centre: Float[Leaf, "tiles size 1"]
    #: The series in powers of the scaled log lam, highest first.
    powers: Float[Leaf, "nodes tiles size 1"]
    name: ClassVar[str] = "tabulated"

    def rows(self, law: AbstractLaw, a: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.exact.rows(law, a)

    def total(self, law: AbstractLaw, a: Float[Array, "n d"]) -> Float[Array, ""]:
        """`a` must be the data that the table was made from."""
        t = (log(self.exact._parameters(law).lam) - self.centre) / _REACH

        def from_table() -> Array:
            value = self.powers[0]
            for coefficient in self.powers[1:]:
                value = value * t + coefficient
            return value.sum()

        return jax.lax.cond((jnp.abs(t) <= 1).all(), from_table, lambda: self.exact.total(law, a))


_sums = jax.jit(pair_sums)
_pairs = jax.jit(lambda likelihood, law: likelihood._parameters(law))


def tabulate(
    exact: AbstractLikelihood, law: AbstractLaw, a: Float[Array, "n d"]
) -> AbstractLikelihood:
    """A table around `law` if one applies, pays, and passes its check; else `exact` itself."""
    if not isinstance(exact, AbstractTiled) or exact.name != "pairwise" or len(a) < 2 * _NODES:
        return exact
    shapes = _pairs.eval_shape(exact, law)
    if [field.name for field in dataclasses.fields(shapes)] != ["lam"]:
        return exact
    pairs = _pairs(exact, law)
    centre = np.log(np.asarray(pairs.lam))

    def at(points: np.ndarray) -> np.ndarray:
        moved = (dataclasses.replace(pairs, lam=np.exp(centre + _REACH * t)) for t in points)
        return np.array([_sums(exact, these, a).ravel() for these in moved])

    # The error of an interpolant at these nodes peaks at the extrema between them.
    nodes, extrema = (
        np.polynomial.chebyshev.chebpts1(_NODES),
        np.polynomial.chebyshev.chebpts2(_NODES + 1),
    )
    powers = np.linalg.solve(np.vander(nodes), at(nodes))
    error = np.abs(np.vander(extrema, _NODES) @ powers - at(extrema)).max(0).sum()
    return (
        Tabulated(exact, centre, powers.reshape(_NODES, *centre.shape))
        if error < TOLERANCE
        else exact
    )
