import dataclasses
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

import factorjax as fj
from factorjax.report import reading
from tests.fits import SITES, fit, gev_fit, maxima

NAMES = ("<script>alert(1)</script>", "=1+1", "$\\x$", "a&b", '"quoted"', "007")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    obs = dataclasses.replace(gev_fit().data, names=NAMES, named=True)
    fitted = fit(obs, sites={"site": NAMES, "x": SITES[:, 0], "y": SITES[:, 1]}, margins="gev")
    fj.write_report(fitted, tmp_path / "report.html", title=NAMES[0])
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and NAMES[0] in page.text
    assert len(page.links) == 5 and all(link.startswith("data:image/png") for link in page.links)
    assert page.text.index("The fit converged") < page.text.index("Estimates")

    table = fj.pair_diagnostics(fitted)
    assert "script" not in Page(table._repr_html_()).tags
    table.to_csv(tmp_path / "pairs.csv")
    assert "'=1+1" in (tmp_path / "pairs.csv").read_text()
    for draw in (fj.plot.marginal_qq, fj.plot.dependence_map):
        ax = Figure().subplots()
        assert draw(fitted, NAMES[2], ax=ax) is ax
        ax.figure.savefig(tmp_path / "plot.png")


@pytest.mark.parametrize(
    "law", [fj.NestedFactor(0.9, [0.8, 1.2]), fj.MarshallOlkin([1.2, 2.0], 0.6)]
)
def test_the_law_summary_fills_six_panels(law):
    axes = Figure().subplots(2, 3)
    assert fj.plot.law_summary(law, axes=axes) is axes
    assert all(ax.has_data() and ax.get_title() for ax in axes.flat)
    np.testing.assert_allclose(
        axes[1, 2].lines[-1].get_ydata()[100], law.extremal_coefficient() / 2
    )


@pytest.mark.parametrize(
    ("truth", "said"), [("husler-reiss", "within its errors"), ("nested", "is asymmetric")]
)
def test_asymmetry_is_claimed_only_beyond_its_errors(truth, said):
    fitted = fit(maxima(truth), "nested")
    assert said in reading.findings(fitted, fj.pair_diagnostics(fitted))[-1]
