"""`check_law` and the oracle on each Gaussian law. Monte Carlo allows 4.5 standard errors."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from tests.oracle import LAWS, REGULAR, case, mean_and_error

KEY = jax.random.key(0)
ROWS = 20_000
every_law = pytest.mark.parametrize("name", LAWS)
regular_laws = pytest.mark.parametrize("name", REGULAR)


def laws_in(*dims):
    """More than two variables take long to compile, so `make test` has them for some laws only."""
    quick = {2: LAWS, 3: ("husler-reiss", "equicorrelated", "skew"), 6: ("nested",)}
    cases = [
        pytest.param(name, d, marks=[pytest.mark.slow] * (name not in quick[d]))
        for d in dims
        for name in LAWS
    ]
    return pytest.mark.parametrize(("name", "d"), cases)


def points(d, seed=1):
    return np.random.default_rng(seed).uniform(0.2, 1.5, (6, d))


def integration_error(name, d):
    """What ℓ may be off by: it is a quasi-Monte Carlo average in these cases, and exact else."""
    return 5e-4 if d > 3 or (name, d) == ("general", 3) else 1e-10


def assert_frequency(events, expected):
    error = np.sqrt(np.maximum(expected * (1 - expected), 0) / len(events))
    assert (np.abs(events.mean(0) - expected) <= 4.5 * error + 1e-9).all()


@pytest.mark.slow
@every_law
def test_the_hooks_agree(name):
    results = fj.extend.check_law(case(name, 6).law, numerical_error=5e-4, seed=1)["result"]
    skipped = {"husler-reiss": 0, "skew": 0, "marshall-olkin": 4}.get(name, 1)
    assert results.count("skipped") == skipped


@laws_in(2, 3, 6)
def test_stdf(name, d):
    model, (x, y), slack = case(name, d), points(d).reshape(2, 3, d), integration_error(name, d)
    kept, corners = np.isin(np.arange(d), [0, d - 1]), np.zeros((4, d))
    corners[1:, 0] = 2.5, np.inf, np.nan
    values = np.asarray(model.law.stdf(np.vstack([x, y, x + y, 7 * x[0], x[0] * kept, corners])))
    at_x, at_y, at_sum = values[:9].reshape(3, 3)
    w = model.spectral()
    mean, error = mean_and_error(np.stack([(w * row).max(1) for row in x], 1))
    assert (np.abs(at_x - mean) < 4.5 * error).all()

    assert (x.max(1) <= at_x * (1 + slack)).all() and (at_x <= x.sum(1)).all()
    assert (at_sum <= (at_x + at_y) * (1 + slack)).all()
    assert_allclose(values[9], 7 * at_x[0], rtol=1e-10)
    margin = model.law.marginal([d - 1, 0]).stdf(points(d)[:, [d - 1, 0]])
    assert_allclose(values[10], margin[0], rtol=slack)
    assert_allclose(values[11:], [0, 2.5, np.inf, np.nan], rtol=slack)


@every_law
def test_functions_of_stdf(name):
    law, x = case(name, 2).law, points(2)
    value = law.stdf(x)
    assert_allclose(law.cdf(1 / x), np.exp(-value))
    assert_allclose(law.copula(np.exp(-x)), np.exp(-value))
    assert_allclose(law.pickands(x / x.sum(1, keepdims=True)), value / x.sum(1))
    assert_allclose(law.chi(), 1 + (1 - law.extremal_coefficient()) * (1 - np.eye(2)))


@pytest.mark.parametrize(
    ("name", "d"),
    [
        pytest.param(name, d, marks=[pytest.mark.slow] * ((name, d) == ("general", 3)))
        for d in (2, 3)
        for name in REGULAR
    ],
)
def test_density_is_the_derivative_of_the_cdf(name, d):
    law, z = case(name, d).law, 1 / points(d)
    step = 0.02 if integration_error(name, d) > 1e-9 else 0.002
    signs = np.array(list(itertools.product([1, -1], repeat=d)))
    total = sum(sign.prod() * np.asarray(law.cdf(z * (1 + step * sign))) for sign in signs)
    density = total / (2 * step * z).prod(1)
    assert_allclose(np.exp(law.logpdf(z)), density, rtol=25 * step**2)
    margins = (1 / z + 2 * np.log(z)).sum(1)
    assert_allclose(law.copula_logpdf(np.exp(-1 / z)), law.logpdf(z) + margins, atol=1e-10)


@laws_in(2, 6)
def test_maxima_follow_the_law(name, d):
    law, z = case(name, d).law, d / 2 / points(d)
    draws = np.asarray(law.sample_maxima(KEY, ROWS))
    assert_frequency((draws[:, None] <= z).all(-1), np.asarray(law.cdf(z)))
    assert_frequency(draws <= 0.7, np.full(d, np.exp(-1 / 0.7)))


@laws_in(2, 3, 6)
def test_exceedances_follow_the_law(name, d):
    model, y = case(name, d), 1 / points(d)
    y[0, 0] = 0
    draws = np.asarray(model.law.sample_pareto(KEY, ROWS))
    assert (draws.max(1) > 1).all()
    assert_frequency((draws[:, None] <= y).all(-1), np.asarray(model.law.pareto_cdf(y)))
    mass = np.asarray(model.law.boundary_mass())
    assert_frequency(draws == 0, mass)
    w = model.spectral()
    mean, error = mean_and_error(w.max(1, keepdims=True) * ((w == 0) - mass))
    assert (np.abs(mean) <= 4.5 * error + 1e-12).all()


def panels(edges, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half, middle = np.diff(edges)[:, None] / 2, (edges[1:] + edges[:-1])[:, None] / 2
    return (middle + half * nodes).ravel(), (half * weights).ravel()


@regular_laws
def test_a_pairs_pareto_mass_is_one(name):
    law = case(name, 2).law
    t, weights = panels(np.linspace(-14, 14, 15), 16)
    # Along each ray the density falls as r⁻³, so the radius integrates to 1.
    y = np.exp(np.stack([np.minimum(t, 0), np.minimum(-t, 0)], 1))
    interior = weights @ (np.exp(law.pareto_logpdf(y)) * y.prod(1))
    assert_allclose(np.exp(law.pareto_logpdf(3 * y)) * 27, np.exp(law.pareto_logpdf(y)))
    assert_allclose(interior + law.boundary_mass().sum(), 1, atol=1e-9)


@regular_laws
def test_pareto_density_gives_the_oracles_box_probability(name):
    model = case(name, 3)
    low, high = np.array([1.1, 0.3, 0.4]), np.array([4.0, 2.0, 3.0])
    rules = [panels(np.log([a, b]), 10) for a, b in zip(low, high, strict=True)]
    y = np.exp(np.stack(np.meshgrid(*[r[0] for r in rules], indexing="ij"), -1))
    density = np.exp(model.law.pareto_logpdf(y)) * y.prod(-1)
    box = np.einsum("ijk,i,j,k", density, *[r[1] for r in rules])
    w = model.spectral()
    mean, error = mean_and_error(
        np.maximum((w / low).min(1) - (w / high).max(1), 0) - box * w.max(1)
    )
    assert abs(mean) < 4.5 * error


@pytest.mark.parametrize("name", REGULAR[:-1])
@pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_each_law_is_a_case_of_the_general_one(name, d):
    model, x = case(name, d), points(d)
    parent, slack = (
        fj.GeneralFactor(model.alpha, model.c, model.corr),
        integration_error("general", d),
    )
    assert_allclose(model.law.stdf(x), parent.stdf(x), rtol=slack)
    assert_allclose(model.law.logpdf(1 / x), parent.logpdf(1 / x), atol=10 * slack)


@pytest.mark.parametrize("d", [2, 3])
def test_special_cases(d):
    nested, z = case("nested", d).law, 1 / points(d)
    lam, c, symmetric = nested.lam, nested.c, fj.HuslerReiss(nested.lam)
    for child, parent in [
        (symmetric, fj.NestedFactor(lam, 0.4)),
        (symmetric, fj.SkewHuslerReiss(lam, -3.0)),
        (symmetric, fj.EquicorrelatedFactor(lam, -np.inf, 0.3)),
        (nested, fj.EquicorrelatedFactor(lam, c, 1.0)),
        (fj.EquicorrelatedFactor(lam, c, 0.0), fj.IndependentFactor(lam, c, np.eye(d))),
    ]:
        assert_allclose(child.logpdf(z), parent.logpdf(z), atol=1e-9)


@every_law
def test_exceedances_of_the_factor_model_approach_the_limit(name):
    model = case(name, 3)
    factor = {} if model.law.regular else {"factor": "pareto", "shape": 1.0}
    process = fj.FactorModel(model.alpha, model.c, model.corr, **factor)
    # The bias of `nested` is only 0.011 at the lower threshold, and one sample's noise 0.016.
    n, chances, found = 1_000_000, (0.2, 0.002), []
    for key in jax.random.split(KEY, 40) if name == "nested" else [KEY]:
        x = np.asarray(process.sample(key, n))
        found.append([(x > np.quantile(x, 1 - p, axis=0)).any(1).mean() / p for p in chances])
    errors = np.abs(np.mean(found, 0) - model.law.stdf(np.ones((6, 3)))[0].item())
    assert errors[1] < errors[0]
    assert errors[1] < 4.5 * np.sqrt(0.5 / (n * 0.002))
