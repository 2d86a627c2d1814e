"""Write the example files. They are simulated: no station or measurement in them is real."""

from pathlib import Path

import jax
import numpy as np

import factorjax as fj

FOLDER = Path(__file__).parent
STATIONS = {
    "alder": (4.3, 52.1), "birch": (4.9, 52.4), "cedar": (5.6, 53.1), "elm": (6.6, 53.0),
    "hazel": (5.4, 51.9), "larch": (6.3, 52.3), "oak": (4.5, 51.5), "pine": (6.0, 51.3),
}  # fmt: skip
#: The share of each day's value that carries over to the next, on the unit Fréchet scale.
CARRIED = 0.3


def write_maxima() -> None:
    names = [f"s{k:02}" for k in range(1, 13)]
    sites = np.random.default_rng(0).uniform(0, 100, (12, 2)).round(1)
    x, y = sites.T
    corr = np.exp(-((np.linalg.norm(sites[:, None] - sites, axis=-1) / 60) ** 1.2))
    law = fj.NestedFactor.from_factor(0.6, corr, c=0.012 * x - 0.004 * y)
    z = np.asarray(law.sample_maxima(jax.random.key(0), 120))
    maxima = (30 + 0.03 * x + 2 * (z**-0.1 - 1) / -0.1).round(2)
    fj.Table(site=names, x=x, y=y).to_csv(FOLDER / "simulated_sites.csv")
    columns = dict(zip(names, maxima.T, strict=True))
    fj.Table(year=range(1901, 2021), **columns).to_csv(FOLDER / "simulated_maxima.csv")


def write_stations() -> None:
    lon, lat = np.array([*STATIONS.values()]).T
    sites = fj.Table(station=list(STATIONS), lon=lon, lat=lat)
    sites.to_csv(FOLDER / "simulated_stations.csv")
    days = np.arange("1986-01-01", "2021-01-01", dtype="datetime64[D]")
    points = fj.read_sites(sites).points
    law = fj.HuslerReiss(np.sqrt(2 * np.linalg.norm(points[:, None] - points, axis=-1) / 150))
    z = np.array(law.sample_maxima(jax.random.key(1), len(days)))
    for day in range(1, len(days)):
        z[day] = np.maximum(CARRIED * z[day - 1], (1 - CARRIED) * z[day])
    of_year = z / (365.25 * (1 - CARRIED))
    gusts = 29 - 1.2 * (lon - 5.5) + 1.5 * (lat - 52.2) + 2.4 * (of_year**-0.04 - 1) / -0.04

    kept = np.random.default_rng(1).random(z.shape) > 0.005
    kept[days < np.datetime64("1991-01-01"), list(STATIONS).index("pine")] = False
    kept[days.astype("datetime64[Y]") == np.datetime64("2007"), 1] = False
    (folder := FOLDER / "simulated_gusts").mkdir(exist_ok=True)
    for name, values, rows in zip(STATIONS, gusts.round(1).T, kept.T, strict=True):
        fj.Table(date=days[rows].astype(str), gust=values[rows]).to_csv(folder / f"{name}.csv")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_maxima()
    write_stations()
