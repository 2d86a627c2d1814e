"""Formulas come from files that anyone may have written."""

import builtins
import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.margins.formulas import design_of

X = np.linspace(1, 3, 12)
BY_SITE = {
    "site": np.array(list("abcdefghijkl")),
    "x": X,
    "a b": -X,
    "alt m": 100 * X**2,
    "kind": np.array(list("uvw") * 4),
}
BY_ROW = {"year": np.arange(1990.0, 1995)}
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def design(formula):
    return design_of("location", formula, BY_SITE, BY_ROW)


def test_a_saved_formula_that_hides_python_behind_backticks_is_refused(capsys):
    with pytest.raises(fj.InputError, match=r"formula .* cannot be used"):
        fj.load(Path(__file__).parents[1] / "fixtures/formula_prints.fjx")
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("formula", "terms", "expected"),
    [
        ("log(`alt m`)", ["log(`alt m`)"], [np.log(100 * X**2)]),
        ("I(`alt m` / x**2 - 1)", ["I(`alt m` / x ** 2 - 1)"], [99 + 0 * X]),
        ("I((x > 2) & (kind != 'z'))", ["I((x > 2) & (kind != 'z'))"], [X > 2]),
        ("scale(x)", ["scale(x)"], [(X - 2) / X.std(ddof=1)]),
        (
            "center(`alt m`):center(`a b`)",
            ["center(`alt m`):center(`a b`)"],
            [100 * (X**2 - np.mean(X**2)) * (2 - X)],
        ),
        ("C(kind)", ["C(kind)[T.v]", "C(kind)[T.w]"], [[0, 1, 0] * 4, [0, 0, 1] * 4]),
    ],
)
def test_values_and_names(formula, terms, expected):
    found = design(formula)
    assert found.terms == ("Intercept", *terms)
    assert_allclose(found.matrix[0, :, 1:].T, expected)


@pytest.mark.parametrize("formula", ["poly(x, 2):kind", "bs(x, df=5)", "cr(center(x), 3) - 1"])
def test_new_sites_get_the_fitted_knots_means_and_categories(formula):
    fitted, some = design(formula), {name: column[3:5] for name, column in BY_SITE.items()}
    assert_allclose(design_of("location", formula, some, {}, fitted).matrix, fitted.matrix[:, 3:5])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(x * 9**9**9)", "not finite"),
        ("I(x << 10**9)", "only arithmetic"),
        ("I('a' * 10**10)", "needs numbers"),
        ("I([0] * 10**10)", "only arithmetic"),
        ("bs(x, df=10**9)", "from 0 to 100"),
        ("poly(x, 999999999)", "from 0 to 100"),
        ("poly(bs(x, 50), 50)", "one column"),
        ("poly(x, _state=1)", "no argument"),
        ("log(x, x)", "first argument"),
        ("(x + year + kind)**99999999", "over 2000 terms"),
        ("*".join(f"I(x + {k})" for k in range(40)), "over 2000 terms"),
        (":".join(f"bs(x, {k})" for k in range(90, 95)), "too large"),
        (":".join(f"C(x > {k})" for k in range(40)), "too large"),
        ("x + " * 999 + "x", "characters"),
        ("0", "no terms"),
    ],
    ids=lambda text: text[:24],
)
def test_cost_is_bounded(formula, message):
    with pytest.raises(fj.InputError, match=message):
        design(formula)


PIECES = st.sampled_from([
    *"`'\"\\()[]{},.=+-*/:~|# \n012x", "year", "kind", "site", "`alt m`", "\\x60", "**", "%in%",
    "I(", "C(", "log(", "poly(", "bs(", "cc(", "scale(", "df=", "9**9", "1e400", "None", "lambda",
    "print(", "__import__(",
])  # fmt: skip
SIGNS = st.sampled_from([*"+-*/%>&", "**", "=="])
OF_ONE = st.sampled_from(["I", "C", "exp", "center", "poly", "abs"])
OF_TWO = st.sampled_from(["C", "poly", "bs", "cr", "cc"])
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "year", "kind", "`alt m`", "2", "0.5", "'u'", "[1, 2]", "10**30"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, SIGNS, inner)
        | st.builds("{}({})".format, OF_ONE, inner)
        | st.builds("{}({}, {})".format, OF_TWO, inner, inner)
    ),
    max_leaves=6,
)


@SEEDED
@given(st.lists(PIECES, max_size=12).map("".join) | EXPRESSIONS)
@example("I(['\\x5c','\\x60','\\x27\\x60\\x27\\x2c\\x20x\\x5d\\x29\\x23'])")
def test_any_text_gives_a_finite_matrix_or_an_input_error_and_is_never_evaluated(formula):
    design("bs(x, 4) + cr(x, 3) + C(kind)")
    evaluated = []
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(fj.InputError):
        patch.setattr(builtins, "eval", lambda *arguments: evaluated.append(arguments))
        found = design(formula)
        assert found.matrix.shape[1:] == (12, len(found.terms)) and np.isfinite(found.matrix).all()
    assert not evaluated
