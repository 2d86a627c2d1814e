"""GEV formulas with terms for each site, against the whole model matrix and JAX's derivatives."""

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.margins import extreme_value as ev
from factorjax.margins.fit_gev import fit_gev
from factorjax.margins.formulas import NAMES, design_of

BY_SITE = {"site": np.array(["m", "b", "10", "9", "z"]), "x": np.array([0.3, 1, 2, 2.5, 4])}
BY_ROW = {"year": np.arange(1950.0, 2010), "phase": np.array(list("uvw") * 20)}


def maxima(seed=0):
    values = np.random.default_rng(seed).gumbel(20, 2, (60, 5)) + np.linspace(0, 3, 60)[:, None]
    values[:7, 1] = np.nan
    return values


@pytest.mark.parametrize(
    "formula",
    [
        "site",
        "0 + site",
        "site * year",
        "year * site",
        "x + site:year",
        "site + poly(year, 2):site",
        "site + site:poly(year, 2)",
        "phase:site:year + x",
        "0 + phase * site",
        "C(site) * year",
    ],
)
@pytest.mark.parametrize("count", [2, 5])
def test_terms_by_site_are_those_of_the_whole_model_matrix(formula, count):
    by_site = {name: column[:count] for name, column in BY_SITE.items()}
    found = design_of("location", formula, by_site, BY_ROW)
    rows = len(found.basis.values)
    frame = pd.DataFrame(
        {name: np.tile(column, rows) for name, column in by_site.items()}
        | {name: column[:rows].repeat(count) for name, column in BY_ROW.items()}
    )
    expected = formulaic.model_matrix(formula, frame)
    assert found.terms == tuple(expected.columns)
    assert_allclose(found.matrix.reshape(expected.shape), expected, atol=1e-12)
    last = {name: column[-1:] for name, column in by_site.items()}
    alone = design_of("location", formula, last, BY_ROW, found)
    assert_allclose(alone.matrix, found.matrix[:, -1:], atol=1e-12)


def test_a_term_by_site_takes_one_column_however_many_sites_there_are():
    names = {"site": np.arange(3000).astype(str)}
    found = design_of("location", "site * year", names, BY_ROW)
    assert found.basis.values.shape == (60, 3000, 4) and len(found.terms) == 6000
    with pytest.raises(fj.InputError, match="a term for each fitted site, and 'new' is not one"):
        design_of("location", "site * year", {"site": np.array(["new"])}, BY_ROW, found)


@pytest.mark.parametrize(
    "spec",
    [
        fj.GEV("site * year"),
        fj.GEV("site + year", "x", "1"),
        fj.GEV("x + site:year", "site + year", "1", log_scale=True),
        fj.GEV("x + year", "1", "1"),
        fj.GEV(None, None, "x"),
    ],
    ids=str,
)
def test_the_fit_is_a_maximum_and_influences_are_scores_over_the_hessian(spec):
    values, by_row = maxima(), {"year": BY_ROW["year"] - 1980}
    margins = fit_gev(values, spec, BY_SITE, by_row)
    ends = np.cumsum([len(design.terms) for design in margins.designs])[:-1]

    def rows(x):
        both = zip(margins.designs, jnp.split(x, ends), strict=True)
        location, scale, shape = (design.matrix @ own for design, own in both)
        scale = jnp.exp(scale) if spec.log_scale else scale
        return ev.log_density(jnp, values, location, scale, shape, True).sum(1)

    x = np.concatenate([margins.params[name] for name in NAMES])
    derivatives = jax.jit(lambda x: (jax.jacfwd(rows)(x), jax.hessian(lambda x: rows(x).sum())(x)))
    scores, hessian = derivatives(x)
    assert_allclose(np.sum(scores, 0), 0, atol=1e-4)
    assert np.linalg.eigvalsh(hessian).max() < 0
    influence = np.hstack([margins.influence()[name] for name in NAMES])
    assert_allclose(influence, scores @ np.linalg.inv(-hessian), atol=1e-9)


@pytest.mark.parametrize("formula", ["site + x", "site:x + site", "site:I(0 * year)"])
def test_collinear_terms_by_site_are_refused(formula):
    with pytest.raises(fj.InputError, match="are collinear"):
        fit_gev(maxima(), fj.GEV(formula), BY_SITE, BY_ROW)
