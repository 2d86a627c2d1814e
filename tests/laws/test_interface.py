import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from tests.oracle import case

CHAIN = np.array([[0, 1, 3], [1, 0, 1], [3, 1, 0.0]])
PAIR = fj.HuslerReiss(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fj.HuslerReiss([[0, 1], [2, 0]]), r"lam\[0, 1\].*symmetric"),
        (lambda: fj.HuslerReiss([[1, 1], [1, 0]]), "diagonal must be 0"),
        (lambda: fj.HuslerReiss(-1), "must be positive"),
        (lambda: fj.HuslerReiss(np.nan), "finite"),
        (lambda: fj.HuslerReiss([1, 2]), "d × d"),
        (lambda: fj.HuslerReiss(CHAIN), r"lam\[0, 2\] exceeds"),
        (lambda: fj.NestedFactor(1, [0, 1, 2]), "2 entries"),
        (lambda: fj.EquicorrelatedFactor(1 - np.eye(3), 0, -0.6), r"rho is -0.6"),
        (lambda: fj.SkewHuslerReiss(1, [0, 1.5]), r"less than lam\[0, 1\]"),
        (lambda: fj.SkewHuslerReiss(1 - np.eye(3), [0, 0.95, 0.95]), "varies too much"),
        (lambda: fj.MarshallOlkin(0, 1.9 * np.eye(3) - 0.9), "negative eigenvalue"),
        (lambda: fj.GeneralFactor([1, 0], 0, np.eye(4)), r"alpha\[1\]"),
        (lambda: fj.MarshallOlkin(0, 0.5).logpdf([1, 1]), "no density"),
        (lambda: fj.HuslerReiss(1 - np.eye(4)).logpdf(np.ones(4)), "pairwise_loglik"),
        (lambda: PAIR.stdf([1, 2, 3]), "last axis"),
        (lambda: PAIR.cdf([1, -2]), r"z\[1\] is -2"),
        (lambda: PAIR.pickands([0.5, 0.6]), "sum to 1"),
        (lambda: PAIR.marginal([0, 2]), "distinct integers"),
        (lambda: PAIR.sample_maxima(jax.random.key(0), 0), "positive integer"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(fj.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("package", "value"),
    [
        ("ExtremalDep", 0.6),
        ("evd", 2 / 1.2),
        ("graphicalExtremes", 1.44),
        ("SpatialExtremes", 0.72),
    ],
)
def test_conventions(package, value):
    law = fj.HuslerReiss.from_convention(value, package)
    assert_allclose(law.lam[0, 1], 1.2)
    assert_allclose(
        fj.HuslerReiss.from_convention(law.to_convention(package), package).lam, law.lam
    )


def test_the_factor_models_margins():
    model = case("general", 2)
    factor = fj.FactorModel(model.alpha, model.c, model.corr)
    x = np.asarray(factor.sample(jax.random.key(0), 200_000))
    levels = np.array([[-1.0], [0.5], [3.0], [np.inf]])
    expected = np.asarray(factor.marginal_cdf(levels))
    error = np.sqrt(expected * (1 - expected) / len(x))
    assert (np.abs((x[:, None] <= levels).mean(0) - expected) <= 4.5 * error).all()
    assert isinstance(factor.limit(), fj.GeneralFactor)
    heavy = fj.FactorModel(model.alpha, model.c, model.corr, "weibull", 0.5)
    assert isinstance(heavy.limit(), fj.MarshallOlkin)


def test_laws_follow_the_precision_setting():
    z = [[0.5, 40.0], [2.0, 1.0]]
    double = fj.NestedFactor(0.1, [0.2, 0.5]).logpdf(z)
    with jax.enable_x64(False):
        single = fj.NestedFactor(0.1, [0.2, 0.5]).logpdf(z)
    assert single.dtype == np.float32
    assert_allclose(single, double, rtol=1e-5)


@pytest.mark.parametrize("x64", [True, False])
def test_the_pareto_cdf_close_to_the_boundary(x64):
    """Weak dependence puts much mass at values that a difference of two ℓ cannot see."""

    def logistic(x):
        return sum(v ** (1 / mp.mpf("0.9")) for v in x) ** mp.mpf("0.9")

    def husler_reiss(x):
        ratio = mp.log(x[0] / x[1]) if x[1] else mp.inf
        return x[0] * mp.ncdf(3 + ratio / 6) + x[1] * mp.ncdf(3 - ratio / 6)

    def exact(stdf, y):
        with mp.workdps(60):
            x = [1 / mp.mpf(v) for v in y]
            return float((stdf([max(v, 1) for v in x]) - stdf(x)) / stdf([mp.mpf(1)] * len(y)))

    pairs, triple = [[1e-9, 10], [2, 1e-12], [1e-9, np.inf], [1e-9, 0.5]], [1e-9, 10, 0.5]
    with jax.enable_x64(x64):
        for law, stdf in [(fj.Logistic(0.9), logistic), (fj.HuslerReiss(6.0), husler_reiss)]:
            expected = [exact(stdf, y) for y in pairs]
            assert_allclose(law.pareto_cdf(pairs), expected, rtol=1e-8 if x64 else 1e-4)
        assert_allclose(fj.Logistic(0.9, 3).pareto_cdf(triple), exact(logistic, triple), rtol=0.03)
        assert fj.Logistic(0.995).sample_pareto(jax.random.key(0), 1000).min() > 0
