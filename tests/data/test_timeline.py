"""Whatever depends on time follows the dates, and not the order or the number of the rows."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.data.timeline import timeline_of
from factorjax.problem.declustering import declustered
from tests.data.sources import INPUTS, text

TIME = INPUTS / "time"


def period(source, levels, **options):
    with warnings.catch_warnings(action="ignore"):
        fit = fj.fit_exceedances(source, "logistic", margins="gpd", **options)
        return fj.return_period(fit, levels, per="year")


def test_clusters_follow_the_dates_of_a_file_that_was_sorted_as_text():
    found = period(TIME / "sorted_as_text.csv.gz", {"Alder": 19}, quantile=0.95, decluster=3)
    assert_allclose(found.value, 1.142, atol=0.001)


def test_each_row_counts_for_its_own_step():
    found = period(TIME / "step_changes.csv.gz", {"Alder": 5.5}, quantile=0.97, decluster=8)
    assert_allclose(found.value, 20 / 21, rtol=0.03)
    assert "changes from 1 day to 6 hours on 2015-01-01" in found.notes[0]


def test_years_with_no_event_are_counted():
    found = period(TIME / "loss_years.csv", {"Alder": 200}, quantile=0.8)
    assert_allclose(found.value, 13.5, rtol=0.01)
    assert "years with no row" in found.notes[0]


@pytest.mark.parametrize("options", [{}, {"date_order": "dmy"}])
def test_losses_of_a_file_that_begins_with_its_newest_row(options):
    found = fj.read_data(TIME / "newest_first.csv", log_losses=True, **options)
    expected = [[-0.0080, -0.0101], [0.2231, 0.2231], [-0.0100, -0.0247]]
    assert_allclose(found.values, expected, atol=5e-5)


def test_losses_in_an_unknown_order_say_so():
    with pytest.warns(fj.FactorjaxWarning, match="do not tell the order"):
        fj.read_data(text("day,a,b|Wed,1,2|Tue,2,3|Mon,3,5"), label="day", log_losses=True)


def test_a_storm_ends_with_its_season_but_not_with_the_week():
    def clusters(days, *storm):
        values = 1.0 * np.isin(days, np.array(storm, "M8[D]"))[:, None] * [1, 1]
        obs = fj.Observations(values, ("a", "b"), labels=tuple(days.astype(str).tolist()))
        return declustered(obs, np.full(2, 0.5), 2, False, True)[0].values[:, 0].sum()

    days = np.arange("2001", "2004", dtype="M8[D]")
    winters = days[~np.isin(days.astype("M8[M]").astype(int) % 12, range(3, 9))]
    assert clusters(winters, "2002-03-31", "2002-10-01") == 2
    assert clusters(winters, "2001-12-31", "2002-01-01") == 1
    assert clusters(days[np.is_busday(days)], "2002-03-01", "2002-03-04") == 1


def events():
    """A list of separate storms, some years with many and some with few."""
    rng = np.random.default_rng(0)
    years = np.repeat(np.arange(1961, 2011), rng.integers(1, 15, 50))
    common, *own = rng.exponential(size=(3, len(years)))
    return {"year": years, "a": common + own[0] / 2, "b": common + own[1] / 2}


def test_a_list_of_events_is_not_advised_to_decluster_and_warns_if_it_does():
    obs = fj.read_data(events(), site_column=False)
    assert timeline_of(obs).lists_events()
    assert "decluster" not in " ".join(period(obs, 4, quantile=0.8).notes)
    with pytest.warns(fj.FactorjaxWarning, match="separate events already"):
        fj.fit_exceedances(obs, "logistic", quantile=0.8, decluster=1)


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
def test_the_danubes_rows_are_events(real_data):
    obs = fj.read_data(real_data / "danube.csv", columns=["X1", "X2"])
    levels = np.quantile(obs.values, 0.92, axis=0)
    found = period(obs, levels, quantile=0.8)
    assert "decluster" not in " ".join(found.notes)
    assert_allclose(found.value, 51 / (obs.values > levels).all(1).sum(), rtol=0.15)


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.parametrize(
    "options", [{"decluster": 3}, pytest.param({"blocks": 30}, marks=pytest.mark.slow)], ids=str
)
def test_shuffling_the_rows_of_a_dated_file_changes_no_result(options):
    frame = pd.read_csv(TIME / "sorted_as_text.csv.gz")
    frame.iloc[::50, 1] = np.nan

    def results(seed):
        source = io.StringIO(frame.sample(frac=1, random_state=seed).to_csv(index=False))
        fit = fj.fit_exceedances(source, "logistic", quantile=0.95, margins="gpd", **options)
        risk = fj.return_period(fit, 19, per="year")
        levels, scores = fj.return_level(fit, 10, per="year"), fj.cross_validate(fit, folds=2)
        numbers = [fit.loglik, fit.stderr["dep"], *risk, *levels["upper"], *scores["held_out"]]
        if "blocks" in options:
            filled = fj.fill_gaps(fit)
            numbers += filled.values[timeline_of(filled).order][:, 0].tolist()
        return numbers, (fit.notes, risk.notes, fj.check_data(fit.data))

    (numbers, words), (again, same) = results(0), results(1)
    assert_allclose(numbers, again, rtol=1e-6)
    assert words == same
