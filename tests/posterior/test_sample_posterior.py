import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import stats

import factorjax as fj
from factorjax.fitting.result import solution_of
from factorjax.posterior.calibration import build_target
from tests.fits import fit, gev_fit, maxima, plain_fit


@functools.cache
def posterior(**options):
    return fj.sample_posterior(plain_fit(), draws=600, warmup=200, **options)


def spread_over_sandwich(post):
    return np.divide(post.table()["sd"], post.fit.table()["stderr"])


@pytest.mark.slow
def test_a_full_posterior_matches_numerical_integration():
    y = fj.HuslerReiss(1.0).sample_pareto(jax.random.key(0), 12)
    fitted = fj.fit_exceedances(y, "husler-reiss", margins="pareto", likelihood="full")
    post = fj.sample_posterior(fitted, 2000, 300, priors={"lam": dist.Gamma(2.0, 1.0)})
    assert (post.adjustment, post.status) == ("none", "converged")
    grid = np.linspace(0.2, 6, 2000)
    density = np.exp(
        jax.jit(jax.vmap(lambda lam: fj.HuslerReiss(lam).pareto_logpdf(y).sum()))(grid)
    ) * stats.gamma.pdf(grid, 2)
    cdf = np.interp(post.samples["lam"][..., 0, 1], grid, np.cumsum(density) / density.sum())
    for p in (0.05, 0.5, 0.95):
        assert abs((cdf < p).mean() - p) < 4 * np.sqrt(p * (1 - p) / post.ess["lam"][0, 1])


def test_the_curvature_adjustment_restores_the_sandwich_spread():
    post = posterior()
    assert (post.adjustment, post.status, post.samples["range"].shape) == (
        "curvature",
        "converged",
        (4, 600),
    )
    assert_allclose(spread_over_sandwich(post), 1, atol=0.12)
    raw, scaled = posterior(adjustment="none"), posterior(adjustment="magnitude")
    assert "far too narrow" in raw.summary() and spread_over_sandwich(raw).min() < 0.6
    assert_allclose(
        np.divide(raw.table()["sd"], scaled.table()["sd"]),
        fj.bayes.magnitude(plain_fit()) ** 0.5,
        rtol=0.15,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "variational"},
        pytest.param({"chain_method": "vectorized"}, marks=pytest.mark.slow),
    ],
)
def test_other_methods_agree(options):
    other, table = posterior(**options), posterior().table()
    assert_allclose(other.table()["sd"], table["sd"], rtol=0.15)
    assert (
        np.abs(np.subtract(other.table()["mean"], table["mean"])) < 0.2 * np.array(table["sd"])
    ).all()


def test_bad_chains_warn_loudly():
    with pytest.warns(fj.ConvergenceWarning, match="NOT reliable.*effective sample size"):
        assert fj.sample_posterior(plain_fit(), draws=12, warmup=200).status == "failed"


def test_export_saving_risk_and_prediction(tmp_path):
    post = posterior()
    post.save(tmp_path / "post.fjx")
    loaded = fj.load(tmp_path / "post.fjx")
    assert loaded.summary() == post.summary()
    assert_allclose(loaded.to_arviz().posterior["range"], post.samples["range"])
    assert_allclose(
        fj.exceedance_probability(loaded, {0: 30, 1: 30}),
        fj.exceedance_probability(plain_fit(), {0: 30, 1: 30}),
        rtol=0.03,
    )
    draws = fj.simulate(loaded, 2000).values
    assert stats.kstest(np.exp(-1 / draws[:, 3]), "uniform").pvalue > 1e-4


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::factorjax.ConvergenceWarning")
def test_a_posterior_on_an_edge_matches_numerical_integration():
    """Two sites identify lam alone, so the prior decides how it is shared by range and smooth."""
    z, sites = maxima("brown-resnick")[:, :2], plain_fit().sites.coordinates[:2]
    fitted = fit(z, sites=sites)
    edge = fj.sample_posterior(fitted, 2000, 1000, target_accept=0.95)
    assert "prior shapes this posterior" in edge.summary()
    # The ridge narrows as smooth falls, and a few transitions diverge there.
    assert edge.divergences < 40 and max(edge.rhat.values()) < 1.01

    # log(range/h) = −log(lam²/2)/smooth is Normal(0, 2), which gives the prior on this grid.
    lam, smooth = np.linspace(0.5, 1.7, 600)[:, None], np.linspace(0.05, 2, 600)
    loglik = jax.jit(jax.vmap(lambda lam: fj.HuslerReiss(lam).logpdf(z).sum()))(lam[:, 0])
    prior = stats.norm.pdf(np.log(lam**2 / 2) / smooth, 0, 2) / (lam * smooth)
    weight = np.exp(loglik - loglik.max())[:, None] * prior
    drawn = edge.samples["smooth"]
    drawn_lam = np.sqrt(2 * (fitted.sites.distances()[0, 1] / edge.samples["range"]) ** drawn)
    size = min(edge.ess.values())
    for draws, grid, axis in [(drawn, smooth, 0), (drawn_lam, lam[:, 0], 1)]:
        cdf = np.interp(draws, grid, np.cumsum(weight.sum(axis)) / weight.sum())
        for p in (0.05, 0.5, 0.95):
            assert abs((cdf < p).mean() - p) < 4 * np.sqrt(p * (1 - p) / size)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::factorjax.ConvergenceWarning")
def test_joint_margins():
    joint = fj.sample_posterior(
        fit(gev_fit().data.values, margins=fj.GEV("x", "1", "1", joint=True)), 500, 200
    )
    assert_allclose(spread_over_sandwich(joint), 1, atol=0.15)
    assert joint.to_arviz().posterior["location"].coords["location_term"].values.tolist() == [
        "Intercept",
        "x",
    ]


def test_building_blocks():
    law, z = fj.HuslerReiss(0.7), np.array([[1.0, 2.0], [0.5, np.nan], [4.0, 3.0]])

    def model():
        numpyro.sample("maxima", fj.bayes.Maxima(law), obs=z[[0, 2]])
        fj.bayes.pairwise_factor("pairs", law, 1 + 2 * np.log(z), power=0.5, gev=(1.0, 2.0, 0.0))

    density = law.logpdf(z[[0, 2]]).sum()
    assert_allclose(
        log_density(model, (), {}, {})[0], density + 0.5 * (density + np.log(z[[0, 2]] / 2).sum())
    )
    draws = fj.bayes.Exceedances(law).sample(jax.random.key(0), (3, 4))
    assert_allclose(fj.bayes.Exceedances(law).log_prob(draws), law.pareto_logpdf(draws))
    with pytest.raises(fj.InputError, match="mass on the boundary"):
        fj.bayes.Exceedances(fj.NestedFactor(1.0, [0, 1])).log_prob(draws)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rho": dist.Normal()}, "range, smooth"),
        ({"range": 3}, "NumPyro distribution"),
        ({"smooth": dist.Uniform(3.0, 4.0)}, "no density"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(fj.InputError, match=message):
        fj.sample_posterior(plain_fit(), priors=priors)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("shape", [-0.2, -0.4])
def test_joint_margins_with_an_upper_end_do_not_diverge(shape):
    y = 20 + 3 * (maxima("brown-resnick", 60)[:, :2] ** shape - 1) / shape
    fitted = fit(y, "husler-reiss", None, margins=fj.GEV(joint=True))
    post = fj.sample_posterior(fitted)
    assert post.status == "converged"
    location, scale, shapes = (post.samples[name] for name in ("location", "scale", "shape"))
    assert (scale + shapes * (y.max(0) - location) > 0).all()

    # A risk takes the margins from these draws, and not from the site's own likelihood.
    level = np.quantile(y[:, 0], 0.9)
    chances = stats.genextreme.sf(level, -shapes[..., 0], location[..., 0], scale[..., 0])
    drawn = chances.ravel()[np.linspace(0, chances.size - 1, 400).astype(int)]
    found = fj.exceedance_probability(post, {0: level})
    assert_allclose(found, np.quantile(drawn, [0.5, 0.025, 0.975]), rtol=1e-6)

    # Importance sampling of the plain density, which has no force to cap.
    target, rng = build_target(solution_of(fitted), {}, None, False)[0], np.random.default_rng(0)
    v = 1.2 * rng.standard_t(6, (100_000, 7))
    potential, params = jax.jit(jax.vmap(lambda v: (target.potential(v), target.params(v))))(v)
    log_weight = np.nan_to_num(-np.asarray(potential), nan=-np.inf) + 3.5 * np.log1p(
        (v / 1.2) ** 2 / 6
    ).sum(1)
    weight = np.exp(log_weight - log_weight.max())
    expected = weight @ np.asarray(params["shape"]) / weight.sum()
    error = shapes.std((0, 1)) * np.sqrt(
        1 / post.ess["shape"] + weight @ weight / weight.sum() ** 2
    )
    assert (np.abs(shapes.mean((0, 1)) - expected) < 4.5 * error).all()
