"""Conditional draws, against differences of each law's cdf and against its unconditional draws."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import factorjax as fj
from factorjax.risk.conditional import chains
from factorjax.risk.conditional.chains import Given
from factorjax.risk.conditional.of_law import conditioned
from tests.fits import true_law
from tests.oracle import case, random_corr


def draws(law, values, n, exact=True, one_event=False, seed=0):
    """By row of `values`, draw and variable. NaN is unknown."""
    values = np.atleast_2d(values)
    with np.errstate(divide="ignore"):
        log_z = np.where(np.isnan(values), np.inf, np.log(values))
    given = Given(log_z, ~np.isnan(values) & exact, one_event)
    found = conditioned(law, given, n, np.random.default_rng(seed))(law)
    return np.exp(found).reshape(len(values), n, law.dim)


def conditional_cdf(cdf, values, levels, exact=True, step=2e-3):
    """Of the last variable, from central differences of the joint cdf in the exact values."""
    moved = np.broadcast_to(exact, len(values))
    signs = np.array([*itertools.product(*[(1, -1) if own else (0,) for own in moved])])
    corners = np.broadcast_to(values * (1 + step * signs), (len(levels) + 1, *signs.shape))
    last = np.broadcast_to(np.append(levels, 1e12)[:, None, None], (*corners.shape[:2], 1))
    points = np.concatenate([corners, last], -1)
    differences = np.array(cdf(points.reshape(-1, len(values) + 1))).reshape(points.shape[:2])
    density = differences @ signs[:, moved].prod(1)
    return density[:-1] / density[-1]


def assert_follows(found, cdf):
    """At five of its quantiles, within 4.5 standard errors of independent draws."""
    levels = np.quantile(found[found > 0], [0.05, 0.25, 0.5, 0.75, 0.95])
    shares = (found[:, None] <= levels).mean(0)
    assert (np.abs(cdf(levels) - shares) < 4.5 * np.sqrt(shares * (1 - shares) / len(found))).all()


def other_law(name, d):
    rng = np.random.default_rng(d)
    corr = random_corr(rng, d + 1)

    def mixed(laws):
        return fj.FactorMixture(laws, rng.dirichlet([2, 2], d))

    return {
        "logistic": lambda: fj.Logistic(0.55, d),
        "asymmetric-logistic": lambda: fj.AsymmetricLogistic(0.4, rng.uniform(0.4, 0.95, d)),
        "schlather": lambda: fj.Schlather(corr[1:, 1:]),
        "extremal-t": lambda: fj.ExtremalT(corr[1:, 1:], 3.0),
        "skew-t": lambda: fj.SkewT(corr[1:, 1:], corr[0, 1:], 2.5),
        "gaussian": lambda: fj.GaussianCopula(corr[1:, 1:]),
        "inverted": lambda: fj.Inverted(case("husler-reiss", d).law),
        "mixture": lambda: mixed([case("husler-reiss", d, k).law for k in range(2)]),
        "gated mixture": lambda: mixed([case("nested", d, k).law for k in range(2)]),
        "student mixture": lambda: mixed([fj.ExtremalT(random_corr(rng, d), df) for df in (2, 6)]),
    }.get(name, lambda: case(name, d).law)()


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("name", ["husler-reiss", "nested", "skew", "logistic"])
def test_draws_follow_the_exact_conditional_law(name, d):
    law, values = other_law(name, d), np.array([2.5, 1.2][: d - 1])
    found = draws(law, values, 20_000)[0]
    assert_allclose(found[:, :-1], np.tile(values, (len(found), 1)), rtol=1e-12)
    assert_follows(found[:, -1], lambda levels: conditional_cdf(law.cdf, values, levels))


@pytest.mark.parametrize("name", ["nested", "logistic"])
def test_a_censored_value_is_only_an_upper_bound(name):
    law, values, exact = other_law(name, 3), np.array([4.0, 1.5]), np.array([True, False])
    found = draws(law, values, 20_000, exact)[0, :, -1]
    assert_follows(found, lambda levels: conditional_cdf(law.cdf, values, levels, exact))


@pytest.mark.parametrize("exact", [(True, True), (True, False)])
@pytest.mark.parametrize("name", ["husler-reiss", "nested", "skew", "logistic"])
def test_a_single_event_follows_the_exponent_measure(name, exact):
    law, values, exact = other_law(name, 3), np.array([4.0, 1.5]), np.array(exact)
    found = draws(law, values, 20_000, exact, one_event=True)[0, :, -1]
    assert_follows(
        found, lambda levels: conditional_cdf(lambda z: law.stdf(1 / z), values, levels, exact)
    )


def assert_uniform_ranks(law, k, rows, n=9):
    """The truth must look like one more draw: at each held-out variable, and jointly."""
    z = np.asarray(law.sample_maxima(jax.random.key(1), rows))
    found = draws(law, z[:, :k], n)
    assert_allclose(found[..., :k], np.repeat(z[:, None, :k], n, 1), rtol=1e-9)
    both = np.log(np.concatenate([z[:, None], found], 1)[..., k:])
    features = np.dstack([both, both.mean(-1), np.ptp(both, axis=-1)])
    ranks = (features[:, 1:] < features[:, :1]).sum(1)
    p = [stats.chisquare(np.bincount(column, minlength=n + 1)).pvalue for column in ranks.T]
    assert min(p) > 1e-3 / len(p)


@pytest.mark.parametrize(
    "model", ["brown-resnick", pytest.param("nested", marks=pytest.mark.slow), "skew"]
)
def test_held_out_sites_have_uniform_ranks_among_twenty(model):
    assert_uniform_ranks(true_law(model, np.random.default_rng(1).uniform(0, 10, (20, 2))), 12, 250)


QUICK = "equicorrelated", "extremal-t", "gaussian", "inverted", "mixture"
SLOW = "independent", "general", "schlather", "skew-t", "asymmetric-logistic"
SLOW += "gated mixture", "student mixture"


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_every_other_law_has_uniform_ranks(name):
    assert_uniform_ranks(other_law(name, 5), 3, 1000, 4)


def test_each_row_may_know_other_variables():
    law = other_law("nested", 3)
    found = draws(law, [[2.5, np.nan, 1.0], [np.nan, 0.7, np.nan], [3.0, 2.0, 1.0]], 8000)
    assert_array_equal(np.ptp(found, axis=1) > 0, [[0, 1, 0], [1, 0, 1], [0, 0, 0]])
    pair = law.marginal(np.array([1, 2]))
    assert_follows(found[1, :, 2], lambda t: conditional_cdf(pair.cdf, np.array([0.7]), t))


def test_independent_variables_ignore_each_other():
    found = draws(fj.HuslerReiss(30 * (1 - np.eye(3))), [500.0, 0.1], 4000)[0, :, -1]
    assert_follows(found, lambda levels: np.exp(-1 / levels))


def test_a_chain_that_remembers_its_start_warns():
    class Stuck(chains.AbstractChains):
        def sweep(self):
            pass

        def features(self):
            return (np.arange(32) % 2.0).reshape(-1, 1, 1)

    with pytest.warns(fj.FactorjaxWarning, match="still remembers"):
        Stuck().settle()
