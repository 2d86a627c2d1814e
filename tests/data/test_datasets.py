import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from factorjax import datasets
from factorjax.data import check_observations, match_sites, read_data, read_sites
from factorjax.errors import InputError


@pytest.fixture(autouse=True)
def served(tmp_path, monkeypatch):
    """The files of a loopback server that stands in for the real one, with an empty cache."""
    files = {}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            content = files.get(self.path.rpartition("/")[2])
            self.send_response(404 if content is None else 200)
            self.end_headers()
            self.wfile.write(content or b"")

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(
            "factorjax.data.datasets._HOST", f"http://127.0.0.1:{server.server_port}"
        )
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("FACTORJAX_CACHE", str(tmp_path / "cache"))
        monkeypatch.delenv("FACTORJAX_DATA", raising=False)
        yield files
        server.shutdown()


@pytest.mark.parametrize(
    ("load", "file"),
    [
        (datasets.melbourne, "heat.rda"),
        (lambda: datasets.melbourne("frechet"), "heat.rda"),
        (datasets.swiss_rainfall, "rainfall.RData"),
        (datasets.danube, "danube.rda"),
    ],
)
def test_the_download_equals_the_csv(real_data, served, monkeypatch, load, file):
    served[file] = (real_data / "original" / file).read_bytes()
    fetched = load()
    monkeypatch.setenv("FACTORJAX_DATA", str(real_data))
    local = load()
    np.testing.assert_equal(vars(fetched.data), vars(local.data))
    np.testing.assert_equal(vars(fetched.sites), vars(local.sites))


def test_the_cache_serves_when_the_server_does_not(real_data, served):
    served["heat.rda"] = (real_data / "original" / "heat.rda").read_bytes()
    first = datasets.melbourne()
    served.clear()
    assert_array_equal(datasets.melbourne().data.values, first.data.values)


def test_a_failed_download_says_which_file_to_put_where(tmp_path):
    with pytest.raises(InputError, match=r"Get it from http.*/data/heat\.rda") as error:
        datasets.melbourne()
    assert str(tmp_path / "cache" / "heat.rda") in str(error.value)


def test_another_file_is_refused(served, tmp_path, monkeypatch):
    served["heat.rda"] = b"something else"
    with pytest.raises(InputError, match="SHA-256"):
        datasets.melbourne()
    assert not list((tmp_path / "cache").iterdir())
    (tmp_path / "heat.rda").write_bytes(b"something else")
    monkeypatch.setenv("FACTORJAX_DATA", str(tmp_path))
    with pytest.raises(InputError, match="not the published file"):
        datasets.melbourne()


@pytest.mark.parametrize(
    ("name", "sites", "shape", "missing"),
    [
        ("melbourne_celsius", "melbourne", (50, 90), 0),
        ("melbourne_frechet", "melbourne", (50, 90), 0),
        ("swiss_rainfall", "swiss_rainfall", (47, 79), 0),
        ("dutch_wind", "dutch_wind", (42, 35), 405),
        ("ushcn_summer_max", "ushcn", (100, 424), 138),
        ("danube", "danube", (428, 31), 0),
        ("uk_banks", None, (470, 4), 0),
    ],
)
def test_real_files_read_by_default(real_data, name, sites, shape, missing):
    path = real_data / f"{name}.csv"
    obs = read_data(path)
    check_observations(obs)
    assert (obs.values.shape, np.isnan(obs.values).sum()) == (shape, missing)
    assert_array_equal(obs.values, np.genfromtxt(path, delimiter=",")[1:, 1:])
    if sites:
        table = read_sites(real_data / f"{sites}_sites.csv")
        assert match_sites(table, obs).names == table.names


def test_a_matrix_in_an_r_list(real_data):
    obs = read_data(real_data / "original" / "heat.rda", variable="vals")
    assert_array_equal(obs.values, read_data(real_data / "melbourne_celsius.csv").values)
    assert obs.labels[0] == "1961"
