"""A family: the laws of one model at given sites or in a given dimension, by named parameters."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from factorjax.engine.programs import compiled
from factorjax.laws.base import AbstractLaw
from factorjax.laws.hooks import Extensible
from factorjax.laws.pair import AbstractPair
from factorjax.models.correlation import Correlation
from factorjax.models.defaults import Edge, default_edges, default_transform
from factorjax.models.geometry import Geometry
from factorjax.models.host import HostModule
from factorjax.models.parameters import Parameter, Params, Values
from factorjax.models.rough import RoughEstimates
from factorjax.models.transforms import AbstractTransform

#: Candidate starts, each a dict of values by name. An inner list is a group of similar ones, of
#: which only the best is followed.
Starts = Sequence[dict | Sequence[dict]]


def as_groups(starts: Starts) -> list[Sequence[dict]]:
    return [[group] if isinstance(group, Mapping) else group for group in starts]


class AbstractFamily(HostModule, Extensible):
    """The base of `AbstractFreeFamily` and `AbstractSpatialFamily`, which new families subclass.

    A family defines `law_type`, `parameters`, `law` and `starts`. `law` is traced by JAX. The other
    hooks run on the host, with NumPy values.
    """

    #: The class of what `law` returns.
    law_type: ClassVar[type[AbstractLaw]]
    #: The most variables that it takes, or None for any number.
    max_dim: ClassVar[int | None] = None
    #: How many of the best starts are followed to their maxima by default.
    searches: ClassVar[int] = 1
    #: Parameters whose null values break the χ² theory of a likelihood ratio, as on a kink.
    nonregular: ClassVar[tuple[str, ...]] = ()
    #: Whether a search should look beyond the cliffs of `cliff_normals`.
    crosses_cliffs: ClassVar[bool] = False
    #: Whether `starts` and the transforms also take many data sets at once, on a leading axis.
    starts_many: ClassVar[bool] = False

    @property
    def persists(self) -> bool:
        """Return whether each pair of its laws is max-stable, so that dependence does not fade."""
        return self.law_type.max_stable

    @abc.abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Return a `Parameter` for each name, in the order that results list them."""

    @abc.abstractmethod
    def law(self, params: Params) -> AbstractLaw:
        """Return the law at given values. It must be valid everywhere within their limits.

        Args:
            params: A JAX array for each name in `parameters`. They may be traced.
        """

    @abc.abstractmethod
    def starts(self, rough: RoughEstimates, given: Values) -> Starts:
        """Return the values that a search may start from.

        Args:
            rough: Rough estimates of each pair's dependence.
            given: What the user fixed or chose to start from, by name. It overrides the result, and
                is passed so that the other values can suit it.

        Returns:
            A list of dicts of values by name. An entry may instead be a list of similar dicts, of
            which only the best is followed.
        """

    def edges(self, params: Values) -> list[Edge]:
        """Return an `Edge` for each edge of the parameter space that a fit lies on.

        By default these are a parameter that reaches one of two finite limits, and a symmetric
        matrix that becomes singular.

        Args:
            params: The estimates by name.
        """
        return [
            edge
            for name, spec in self.parameters().items()
            for edge in default_edges(name, spec, np.asarray(params[name]))
        ]

    def weak(self) -> tuple[str, ...]:
        """Return the names of the parameters that lie along curved ridges of the likelihood.

        Unless the data fix them closely, their intervals follow the profile likelihood.
        """
        return ()

    def cliffs(self) -> tuple[str, ...]:
        """Return labels such as 'beta[1]', if the likelihood may jump as their ratios change."""
        return ()

    def cliff_normals(self, params: Values) -> tuple[str, Float[np.ndarray, "cliffs k"]]:
        """Return where the likelihood may jump, for a family that sets `crosses_cliffs`.

        Args:
            params: The estimates by name, around which to look.

        Returns:
            The name of a vector parameter, and a matrix whose rows are linear functions of it. Each
            change in the sign of one is a possible jump, or cliff.
        """
        raise NotImplementedError

    def normals_by_name(self, params: Values) -> dict[str, Float[np.ndarray, "cliffs k"]]:
        """Return `cliff_normals` by name. A family that is made of others may have several.

        Args:
            params: The estimates by name, around which to look.
        """
        return dict([self.cliff_normals(params)]) if self.crosses_cliffs else {}

    def meaning(self, name: str, index: tuple[int, ...], variables: tuple[str, ...]) -> str:
        """Return what tables say beside an entry of an array. By default, the variables there.

        Args:
            name: The parameter's name.
            index: The entry's position in it.
            variables: The names of the data's variables.
        """
        if set(self.parameters()[name].shape) != {len(variables)}:
            return ""
        return " / ".join(variables[k] for k in index)

    def conventions(self, fixed: Values) -> list[str]:
        """Return sentences on what is held because the data cannot identify it.

        Args:
            fixed: The values that the user fixed, by name.
        """
        return []

    def further_starts(self, params: Values) -> Starts:
        """Return starts, as `starts` does, from which a higher maximum may be reached.

        Args:
            params: The values at the maximum that was found, by name.
        """
        return []

    def relabelled(self, params: Values, fixed: Values) -> Values | None:
        """Return the values to report where several sets give one law, or None to keep `params`.

        Args:
            params: The estimates by name.
            fixed: The values that the user fixed, by name.
        """
        return None

    def transforms(self, fixed: Values) -> list[AbstractTransform]:
        """Return the maps from the optimiser's coordinates to the parameters.

        By default each parameter has one, which follows from its limits.

        Args:
            fixed: The values that the user fixed, by name, with NaN in any entry that is free.
        """
        return [default_transform(name, spec, fixed) for name, spec in self.parameters().items()]

    def pairs_at(self, params: Params, i: Int[Array, "*s"], j: Int[Array, "*s"]) -> AbstractPair:
        """Return `law(params).pairs(i, j)`. A local family does so without building the whole law.

        Args:
            params: As in `law`.
            i: As in `AbstractLaw.pairs`, and so is `j`.
        """
        return self.law(params).pairs(i, j)

    @classmethod
    def size_limit_message(cls, model: str, dim: int) -> str:
        return (
            f"The {model} model takes at most {cls.max_dim} variables, and the data have {dim}. "
            "Choose fewer columns."
        )


class AbstractFreeFamily(AbstractFamily):
    """The base class for the form of a model that uses no sites.

    A subclass defines `law_type`, `parameters`, `law` and `starts`, and may override `edges`,
    `weak` and `meaning`. `law` is traced by JAX, and the other hooks get NumPy values. Pass the
    class to `register_model`. Each fit then makes an instance, and supplies `dim` and `by_pairs`.

    Attributes:
        dim: The number of variables.
        by_pairs: Whether the likelihood sees pairs alone, which may identify less.
        law_type: The class of what `law` returns. A subclass sets it, and may set those below.
        max_dim: The most variables that the family takes. By default, any number.
        searches: How many of the best starts are followed to their maxima. By default, 1.
        nonregular: The parameters whose null values make `ratio_test` use the bootstrap.

    >>> import factorjax as fj
    >>> class StrongLogistic(fj.extend.AbstractFreeFamily):
    ...     law_type = fj.Logistic
    ...     def parameters(self):
    ...         return {"dep": fj.extend.Parameter(low=0.01, high=0.5)}
    ...     def law(self, params):
    ...         return fj.Logistic(params["dep"], self.dim)
    ...     def starts(self, rough, given):
    ...         return [{"dep": 0.3}]
    >>> StrongLogistic(dim=3, by_pairs=True).law({"dep": 0.4}).dim
    3
    """

    dim: int = eqx.field(static=True)
    by_pairs: bool = eqx.field(static=True)


class AbstractSpatialFamily(AbstractFamily):
    """The base class for the form of a model that gets its law from the sites.

    A subclass defines the hooks and class attributes that `AbstractFreeFamily` lists. They can read
    `coordinates`, `distances`, `covariates` and, outside `law`, `typical_distance`. Name the
    columns of the sites that they need in the class attribute `site_columns`. Pass the class to
    `register_model`. Each fit then makes an instance, and supplies the attributes below. A fit
    extends to new sites only if the parameters, and each pair's law, do not depend on which other
    sites there are.

    Attributes:
        geometry: The sites, in the library's own form.
        correlation: The model's correlation function, for the library's own families.
        anisotropy: Whether the model is anisotropic, for the library's own families.

    >>> import factorjax as fj, jax.numpy as jnp
    >>> class Brownian(fj.extend.AbstractSpatialFamily):
    ...     law_type = fj.HuslerReiss
    ...     def parameters(self):
    ...         return {"range": fj.extend.Parameter(low=0, scale=self.typical_distance)}
    ...     def law(self, params):
    ...         return fj.HuslerReiss(jnp.sqrt(self.distances) / jnp.sqrt(params["range"]))
    ...     def starts(self, rough, given):
    ...         return [{"range": self.typical_distance}]
    >>> fj.register_model("brownian", spatial=Brownian)  # doctest: +SKIP
    """

    geometry: Geometry
    correlation: Correlation = eqx.field(static=True)
    anisotropy: bool = eqx.field(static=True)
    #: Those of `Model`'s options that it uses: 'correlation', 'anisotropy', 'nugget', 'gates', and
    #: 'distances'.
    model_options: ClassVar[tuple[str, ...]] = ()
    #: The numeric columns of the sites that `covariates` holds; by default, the coordinates.
    site_columns: ClassVar[tuple[str, ...]] = ()
    #: Whether it has a form of its own with the correlation 'power';
    takes_power: ClassVar[bool] = False
    #: and if not, the model that it becomes in that limit, if any.
    power_limit: ClassVar[str | None] = None

    @property
    def coordinates(self) -> Float[Array, "d k"]:
        """Return the sites' coordinates, [d, k], with longitudes shifted so as not to jump."""
        return self.geometry.coordinates

    @property
    def covariates(self) -> dict[str, Float[Array, " d"]]:
        """Return each of `site_columns` by name, at the sites that the law is wanted for."""
        return {k: self.geometry.design[:, j] for j, k in enumerate(self.geometry.terms) if j}

    @property
    def distances(self) -> Float[Array, "d d"]:
        """Return the [d, d] distances, in the sites' units, or in km for longitude and latitude."""
        log_distance = self.geometry.log_distances({})
        return jnp.where(jnp.eye(len(log_distance), dtype=bool), 0, jnp.exp(log_distance))

    @property
    def typical_distance(self) -> float:
        """Return the geometric mean of the distances, or above 512 sites of a sample of them.

        It is for starts and priors, but not for `law`.
        """
        return float(self.geometry.unit)


class AbstractLocalFamily(AbstractSpatialFamily):
    """A spatial family whose law at some sites does not depend on which other sites there are."""

    @abc.abstractmethod
    def pairs(self, params: Params) -> AbstractPair:
        """Return what `law(params).pairs` would, for a geometry from `Geometry.of_pairs`."""

    def pairs_at(self, params: Params, i: Int[Array, "*s"], j: Int[Array, "*s"]) -> AbstractPair:
        geometry = jax.tree.map(jnp.asarray, self.geometry)
        own = geometry.of_pairs(jnp.stack([jnp.ravel(i), jnp.ravel(j)]).astype(jnp.int32))
        found = dataclasses.replace(self, geometry=own).pairs(params)
        return jax.tree.map(lambda v: jnp.broadcast_to(v, i.size).reshape(i.shape), found)

    def among(self, index: Int[np.ndarray, " m"]) -> Self:
        """Return the family at only the sites in `index`, in NumPy."""
        return dataclasses.replace(self, geometry=self.geometry.among(index))


@compiled
def law_of(family: AbstractFamily, params: Params) -> AbstractLaw:
    return family.law(params)
