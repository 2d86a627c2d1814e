import json

import numpy as np
import pyarrow.parquet
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.data import streams
from factorjax.risk import write_events
from tests.fits import daily_fit, surface_fit


def test_both_formats_hold_the_same_rows_and_no_part_repeats(tmp_path, monkeypatch):
    monkeypatch.setattr(write_events, "_VALUES_AT_ONCE", 6 * 3000)
    monkeypatch.setattr(streams, "_GROUP_ROWS", 7000)
    for name in ("events.parquet", "events.nc"):
        facts = fj.write_events(surface_fit(), 10_000, tmp_path / name)
    assert (facts["span"], facts["span_unit"]) == (10_000, "years")
    table = pyarrow.parquet.read_table(tmp_path / "events.parquet")
    assert json.loads(table.schema.metadata[b"factorjax"]) == facts
    # The writer's memory grows with the row groups, so they do not follow the parts.
    assert pyarrow.parquet.read_metadata(tmp_path / "events.parquet").num_row_groups == 2
    found = xarray.load_dataset(tmp_path / "events.nc")
    assert_array_equal(found["value"], table.to_pandas())
    assert found["site"].values.tolist() == table.column_names == list("abcdef")
    assert_array_equal(found["lat"], surface_fit().sites.coordinates[:, 1])
    assert len(np.unique(table["a"])) == 10_000
    passed = found["value"] > fj.return_level(surface_fit(), 10)["level"]
    assert_allclose(passed.mean("event"), 0.1, atol=0.015)


@pytest.mark.parametrize(
    "likelihood", [None, pytest.param("pairwise-censored", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_exceedances_state_the_years_that_they_stand_for(tmp_path, likelihood):
    fitted, path = daily_fit(likelihood), tmp_path / "events.parquet"
    years = fj.write_events(fitted, 100_000, path, rows_per_year=100)["span"]
    levels = fj.return_level(fitted, 1, rows_per_year=100)["level"]
    assert_allclose((pyarrow.parquet.read_table(path).to_pandas() > levels).sum(), years, rtol=0.07)


def test_a_failure_leaves_the_old_file(tmp_path):
    (path := tmp_path / "events.nc").write_text("old")
    with pytest.raises(fj.InputError, match="no variable 'z'"):
        fj.write_events(surface_fit(), 10, path, given={"z": 1})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(fj.InputError, match=r"\.parquet or \.nc"):
        fj.write_events(surface_fit(), 10, tmp_path / "events.csv")


def test_years_of_maxima_and_of_exceedances(tmp_path):
    assert fj.simulate(surface_fit(), years=3).labels == ("1", "2", "3")
    options = {"years": 1000, "rows_per_year": 20}
    events = fj.simulate(daily_fit(), **options)
    counts = np.bincount(events.covariates["year"].astype(int), minlength=1001)[1:]
    share = daily_fit().n_rows / 3000
    assert_allclose([counts.mean(), counts.var()], 20 * share * np.array([1, 1 - share]), rtol=0.1)
    for name in ("events.parquet", "events.nc"):
        facts = fj.write_events(daily_fit(), None, tmp_path / name, unit="m/s", **options)
    assert (facts["span"], facts["rows"]) == (1000, len(events.values))
    found = xarray.load_dataset(tmp_path / "events.nc")
    assert_array_equal(found["year"], events.covariates["year"])
    assert_array_equal(
        found["year"], pyarrow.parquet.read_table(tmp_path / "events.parquet")["year"]
    )
    assert (found.attrs["Conventions"], found["value"].attrs["units"]) == ("CF-1.8", "m/s")
    with pytest.raises(fj.InputError, match="no dates"):
        fj.simulate(daily_fit(), years=3)
    with pytest.raises(fj.InputError, match="either a number of rows"):
        fj.simulate(surface_fit(), 3, years=3)
