import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import factorjax as fj


class NegativeLogisticPair(fj.extend.AbstractMaxStablePair):
    """ℓ = x₁ + x₂ − (x₁^−r + x₂^−r)^(−1/r)."""

    r: jax.Array

    def log_slopes(self, u):
        # ∂ℓ/∂x₁ = 1 − (1 + exp(r u))^(−1 − 1/r). The limit on r u keeps its logarithm finite.
        t, power = jnp.clip(self.r * u, -80, 80), 1 + 1 / self.r
        up, down = jax.nn.softplus(t), jax.nn.softplus(-t)
        first, second = jnp.log(-jnp.expm1(-power * up)), jnp.log(-jnp.expm1(-power * down))
        return first, second, jnp.log1p(self.r) - down - power * up


class NegativeLogistic(fj.extend.AbstractLaw):
    """ℓ(x) = E max xᵢWᵢ, where the Wᵢ are independent and Weibull with shape r."""

    r: jax.Array = eqx.field(converter=jnp.asarray)
    d: int = eqx.field(static=True)
    has_boundary_mass = False

    @property
    def dim(self):
        return self.d

    def take(self, index):
        return NegativeLogistic(self.r, len(index))

    def pairs(self, i, j):
        return NegativeLogisticPair(self.r)

    def extremal_function(self, key, anchor):
        # Wᵢ^r is unit exponential, and weighting by W[anchor] makes that one Gamma(1 + 1/r).
        key_own, key_others = jax.random.split(key)
        own = jax.random.loggamma(key_own, 1 + 1 / self.r)
        others = -jax.random.gumbel(key_others, (self.d,))
        return jnp.where(jnp.arange(self.d) == anchor, 0, (others - own) / self.r)


class FreeNegativeLogistic(fj.extend.AbstractFreeFamily):
    law_type = NegativeLogistic

    def parameters(self):
        return {"r": fj.extend.Parameter(low=0)}

    def law(self, params):
        return NegativeLogistic(params["r"], self.dim)

    def starts(self, rough, given):
        return [{"r": -1 / np.log2(np.nanmean(rough.chi))}]


fj.register_model("negative-logistic", free=FreeNegativeLogistic)
