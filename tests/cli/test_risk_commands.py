import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.cli import main
from tests.fits import daily_fit, surface_fit


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    surface_fit().save("fit.fjx")

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    return run


def test_every_figure_states_its_unit(run):
    found = json.loads(run("risk fit.fjx --levels 40 --rows-per-year 2 --json").out)
    assert [row["unit"] for row in found.values()] == ["per year", "years"]
    assert_allclose(found["return_period"]["value"], fj.return_period(surface_fit(), 40).value / 2)
    assert run("risk fit.fjx --period 100").out.splitlines()[1].endswith("rows")
    found = json.loads(run("regional fit.fjx --period 50 --per year --areas lat --json").out)
    assert (found["share"][-1], found["per"][0], found["period_unit"][0]) == (1, "year", "years")
    assert found["probability"][-1] < 0.02 < found["probability"][0]
    found = json.loads(run("regional fit.fjx --period 50 --loss 1,0,0,0,0,0 --json").out)
    assert_allclose(found["loss"], fj.return_level(surface_fit(), 50)["level"][0], rtol=0.01)


def test_draws_and_maps(run):
    rows = pd.read_csv(io.StringIO(run("simulate fit.fjx --rows 4 --given a=40").out))
    assert_allclose(rows, fj.simulate(surface_fit(), 4, given={"a": 40}).values)
    assert "500 years" in run("simulate fit.fjx --rows 500 --output events.parquet").out
    run("map fit.fjx --given a=40 --grid 3 --draws 50 --unit mm --output map.nc")
    found = (whole := xarray.load_dataset("map.nc"))["level"]
    assert whole.attrs["Conventions"] == "CF-1.8"
    assert all("units" in variable.attrs for variable in whole.variables.values())
    assert_array_equal(found, fj.conditional_map(surface_fit(), {"a": 40}, 3, draws=50)["level"])
    assert found.attrs["units"] == "mm"
    daily_fit().save("daily.fjx")
    assert "429 of 18,000 cells" in run("fill daily.fjx --output filled.csv").err
    assert_allclose(pd.read_csv("filled.csv"), (filled := fj.fill_gaps(daily_fit())).values)
    assert_array_equal(filled.filled, np.isnan(daily_fit().data.values))
    run("fill daily.fjx --mark --output marked.csv")
    with pytest.warns(fj.FactorjaxWarning, match="429 of the values were filled in"):
        assert_allclose(fj.read_data("marked.csv").values, filled.values)
    assert_allclose(fj.read_data("marked.csv", flagged="drop").values, daily_fit().data.values)
    years = pd.read_csv(io.StringIO(run("simulate fit.fjx --years 3").out))["year"]
    assert years.tolist() == [1, 2, 3]


def test_minima_of_a_daily_series(run):
    days = np.arange("1961", "2021", dtype="M8[D]")
    common, *own = np.random.default_rng(0).standard_normal((3, len(days)))
    fj.Table(date=days.astype(str), a=3 * common + own[0], b=3 * common + own[1]).to_csv("cold.csv")
    run("fit cold.csv --block-maxima --tail lower --model husler-reiss --save cold.fjx")
    assert_array_equal(
        fj.load("cold.fjx").data.values, fj.block_maxima("cold.csv", tail="lower").values
    )
    assert json.loads(run("inspect cold.csv --months 1,1 --json").out)["data"]["rows"] == 60 * 31


def test_inspect_says_if_a_fit_would_not_find_the_sites(run):
    fj.Table(year=[2000, 2001], a=[1.5, 2], b=[3, 4.5]).to_csv("data.csv")
    fj.Table(site=["a", "c"], x=[0, 1], y=[0, 1]).to_csv("sites.csv")
    assert "No site matches the column 'b'" in run("inspect data.csv --sites sites.csv").err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("map fit.fjx --output map.png", "Give --period"),
        ("map fit.fjx --period 10 --output map.txt", "must end in"),
        ("map fit.fjx --period 10 --grid 3 --show depth --output map.png", "no 'depth'"),
        ("plot fit.fjx a b c --output plot.png", "pair|two"),
        ("simulate fit.fjx --rows 2 --event 1066", "no rows labelled"),
        ("regional fit.fjx --over 3", "go with --loss"),
        ("report fit.fjx --areas 1 --output page.html", "goes with regional"),
    ],
)
def test_bad_requests(run, command, message):
    assert any(part in run(command, 2).err for part in message.split("|"))
