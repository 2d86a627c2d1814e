"""Laws and models written outside the package, with public names only."""

import re
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import factorjax as fj
from factorjax.extend import AbstractFreeFamily, AbstractLaw, AbstractPair, Parameter, check_law
from tests.extend import negative_logistic
from tests.extend.negative_logistic import (
    FreeNegativeLogistic,
    NegativeLogistic,
    NegativeLogisticPair,
)
from tests.fits import assert_recovers

KEY = jax.random.key(0)
MANUAL = Path(__file__).parents[2] / "docs/extending.md"
Z = 1 / np.random.default_rng(0).exponential(size=(60, 3))


@pytest.mark.filterwarnings("ignore:The new sites.*far outside")
def test_the_manuals_law_is_fitted_simulated_sampled_saved_and_loaded(tmp_path, monkeypatch):
    definition, *uses = re.findall(r"^```python\n(.*?)^```", MANUAL.read_text("utf-8"), re.M | re.S)
    assert definition == Path(negative_logistic.__file__).read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    names = dict(vars(negative_logistic))
    exec("\n".join(uses), names)
    law, fit, posterior, loaded = (names[k] for k in ("law", "fit", "posterior", "loaded"))

    # evd 2.3: dbvevd(c(0.7, 2.5), dep = 1.5, model = "neglog", mar1 = c(1, 1, 1), log = TRUE)
    assert_allclose(law.marginal([0, 1]).logpdf([0.7, 2.5]), -3.555119245536144, rtol=1e-12)
    theta = 3 - 3 * 2 ** (-1 / 1.5) + 3 ** (-1 / 1.5)
    assert_allclose(law.extremal_coefficient(), theta, rtol=0.002)
    assert_recovers(fit, {"r": 1.5})
    r = fit.params["r"]
    theta = 3 - 3 * 2 ** (-1 / r) + 3 ** (-1 / r)
    assert stats.kstest(theta / names["rows"].values.max(1), "expon").pvalue > 1e-4
    assert_allclose(fj.exceedance_probability(fit, 1e6).value, 3 ** (-1 / r) / 1e6, rtol=0.01)
    assert (posterior.status, posterior.priors) == ("converged", {"r": "LogNormal(0, 1)"})
    assert_allclose(posterior.table()["sd"], fit.stderr["r"], rtol=0.1)
    assert loaded.summary() == posterior.summary() and loaded.fit.summary() == fit.summary()
    assert type(loaded.fit.law) is NegativeLogistic

    spatial = names["spatial"]
    assert spatial.status == "converged" and "logarithmic (spatial)" in spatial.summary()
    assert_allclose(spatial.law.chi(), law.chi(), atol=0.05)
    assert fj.simulate(spatial, 5, sites=[[0.0, 0.0], [9.0, 9.0]]).values.shape == (5, 2)
    with pytest.raises(fj.InputError, match="needs sites"):
        fj.fit_maxima(Z, "logarithmic")

    monkeypatch.delitem(sys.modules[fj.register_model.__module__].MODELS, "negative-logistic")
    with pytest.raises(fj.InputError, match=r"'negative-logistic'.*register_model before load"):
        fj.load("posterior.fjx")


def family_of(law_type, /, **attributes):
    """The negative logistic family, for another law with the same fields."""
    own = {"law_type": law_type, "law": lambda self, p: law_type(p["r"], self.dim)}
    return type("Family", (FreeNegativeLogistic,), own | attributes)


def registered(family):
    fj.register_model("trial", free=family, replace=True)
    return "trial"


class PairsOnly(AbstractLaw):
    r: jax.Array
    d: int = eqx.field(static=True)
    dim = property(lambda self: self.d)

    def take(self, index):
        return type(self)(self.r, len(index))

    def pairs(self, i, j):
        return NegativeLogisticPair(self.r)


class NoTake(AbstractLaw):
    dim, pairs = 2, PairsOnly.pairs


class DimAsField(AbstractLaw):
    dim: int = eqx.field(static=True)
    take, pairs = PairsOnly.take, PairsOnly.pairs


def declaring(**parameters):
    return registered(family_of(PairsOnly, parameters=lambda self: parameters))


class NoSlopes(PairsOnly):
    def pairs(self, i, j):
        return type("Slopeless", (fj.extend.AbstractMaxStablePair,), {})()


class WrongShape(PairsOnly):
    def pairs(self, i, j):
        return NegativeLogisticPair(jnp.full(self.d + 1, self.r))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (NoTake, "NoTake does not define take"),
        (lambda: DimAsField(2), "dim must be a property"),
        (lambda: fj.fit_maxima(Z, declaring(r=Parameter(3))), "'r' must have a tuple"),
        (lambda: fj.fit_maxima(Z, declaring(r=Parameter(low=1, high=0))), "a larger one high"),
        (lambda: fj.fit_maxima(Z, declaring(r=Parameter((3, 3), symmetric=True))), "with limits"),
        (lambda: registered(family_of(NoTake)), "NoTake does not define take"),
        (lambda: registered(type("Bare", (AbstractFreeFamily,), {})), "law and parameters and st"),
        (lambda: fj.fit_maxima(Z, registered(family_of(NoSlopes))), "does not define log_slopes"),
        (lambda: fj.fit_maxima(Z, registered(family_of(WrongShape))), "shaped like i"),
        (
            lambda: fj.fit_maxima(Z, "negative-logistic", likelihood="triplewise"),
            "log_intensity, which the 'triplewise' likelihood needs",
        ),
        (
            lambda: fj.fit_exceedances(Z, "negative-logistic", quantile=0.5, likelihood="full"),
            "log_intensity, which the 'full' likelihood needs",
        ),
        (
            lambda: fj.fit_maxima(Z, registered(family_of(PairsOnly, max_dim=2))),
            "at most 2 variables",
        ),
        (
            lambda: fj.fit_maxima(Z, registered(family_of(PairsOnly, law_type=NegativeLogistic))),
            "not its law_type",
        ),
        (lambda: fj.register_model("nested", free=FreeNegativeLogistic), "library's own"),
        (lambda: fj.register_model("negative-logistic", free=family_of(PairsOnly)), "replace="),
        (lambda: fj.register_model("other", spatial=FreeNegativeLogistic), "AbstractSpatialFamily"),
        (lambda: fj.register_model("other"), "needs a spatial family"),
        (lambda: fj.Model("negative-logistic", anisotropy=True), "no anisotropic form"),
    ],
)
def test_what_is_missing_is_named_before_anything_compiles(call, message, compilations):
    before = len(compilations)
    with pytest.raises(fj.InputError, match=message):
        call()
    assert len(compilations) == before


def test_a_law_of_pairs_alone_is_fitted_and_says_what_the_rest_needs(compilations):
    z = NegativeLogistic(1.5, 3).sample_maxima(KEY, 300)
    bounded = {"r": Parameter(low=0.1, high=1.2, prior=dist.Normal(0.5, 0.1))}
    family = family_of(PairsOnly, parameters=lambda self: bounded)
    fit = fj.fit_maxima(z, registered(family), margins="frechet")
    assert fit.status == "boundary" and fit.notes[0] == "r has reached its limit of 1.2."
    assert np.isnan(fit.stderr["r"])
    before = len(compilations)
    for call in (
        lambda: fj.simulate(fit, 10),
        lambda: fj.exceedance_probability(fit, 10),
        lambda: fj.bootstrap(fit, method="parametric"),
    ):
        with pytest.raises(fj.InputError, match="PairsOnly does not define extremal_function"):
            call()
    assert len(compilations) == before
    # Each of three variables is in two pairs.
    assert fj.bayes.magnitude(fit) == 0.5
    # Its own prior pulls the posterior well off the limit.
    posterior = fj.sample_posterior(fit, method="variational")
    assert posterior.priors == {"r": "Normal"} and posterior.samples["r"].mean() < 1.17


class MassByInstance(PairsOnly):
    def log_intensity(self, a, subset, points=None):
        return fj.Logistic(1 / (1 + self.r), self.d).log_intensity(a, subset)

    @property
    def has_boundary_mass(self):
        return self.d > 2 and self.r > 5


def test_boundary_mass_may_depend_on_the_instance():
    assert MassByInstance(jnp.array(1.0), 3).boundary_mass().tolist() == [0, 0, 0]
    options = {"quantile": 0.5, "likelihood": "spectral", "stderr": False}
    model = registered(family_of(MassByInstance))
    assert fj.fit_exceedances(Z[:, :2], model, **options).status == "converged"
    with pytest.raises(fj.InputError, match="mass on the boundary"):
        fj.fit_exceedances(Z, model, **options)


class ClaytonPair(AbstractPair):
    r: jax.Array

    def log_cdf(self, a1, a2):
        return (
            -jnp.log1p(jnp.expm1(self.r * jnp.exp(a1)) + jnp.expm1(self.r * jnp.exp(a2))) / self.r
        )


class Clayton(PairsOnly):
    """Its upper tails are asymptotically independent."""

    max_stable = False

    def pairs(self, i, j):
        return ClaytonPair(self.r)


def test_a_law_that_is_not_max_stable(tmp_path):
    rng = np.random.default_rng(0)
    u = (1 + rng.exponential(size=(1500, 2)) / rng.gamma(1 / 2, size=(1500, 1))) ** (-1 / 2)
    model = registered(family_of(Clayton))
    fit = fj.fit_maxima(-1 / np.log(u), model, margins="frechet")
    assert check_law(fit.law)["result"] == ["passed"] * 4 + ["skipped"] * 5

    def loss(r):
        terms = (1 + r) * np.log(u).sum(1) + (2 + 1 / r) * np.log((u**-r).sum(1) - 1)
        return (terms - np.log1p(r)).sum()

    r = optimize.minimize_scalar(loss, bounds=(1, 3), options={"xatol": 1e-8}).x
    assert_allclose(fit.params["r"], r, rtol=1e-4)
    assert_recovers(fit, {"r": 2})
    assert fit.notes == () and fj.tail_dependence(fit)["model"][0] < 0.65

    p, r = np.exp(-1 / 50), fit.params["r"]
    both = 1 - 2 * p + (2 * p**-r - 1) ** (-1 / r)
    assert_allclose(fit.law.cdf([[50, 50], [50, np.inf], [0, 1]]), [both + 2 * p - 1, p, 0])
    for options, expected in [
        ({"levels": 50}, both),
        ({"levels": 50, "at_least": "any"}, 2 * (1 - p) - both),
        ({"levels": {0: 50}, "given": {1: 50}}, both / (1 - p)),
    ]:
        found = fj.exceedance_probability(fit, **options)
        assert_allclose(found.value, expected, rtol=1e-9)
        assert found.lower < found.value < found.upper
    assert fj.fit_exceedances(u, model, quantile=0.8, stderr=False).status == "converged"
    theta = 2 / r * np.log(2 * np.exp(r / 2) - 1)
    assert_allclose(fj.pair_diagnostics(fit)["theta_model"], theta, rtol=1e-9)
    fj.write_report(fit, tmp_path / "report.html")
    assert "in its top 39%" in (tmp_path / "report.html").read_text(encoding="utf-8")
    for call in (
        fit.law.chi,
        lambda: fj.simulate(fit, 5),
        lambda: fj.fit_exceedances(u, model, quantile=0.8, likelihood="pairwise-censored"),
        lambda: fj.fit_maxima(np.round(u, 1), model, margins="ranks", rounding=0.1),
    ):
        with pytest.raises(fj.InputError, match="not max-stable"):
            call()
