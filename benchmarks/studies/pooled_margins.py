"""The error and the coverage of pooled margins, their loss on years held out, and their cost."""

import argparse
import subprocess
import sys
import warnings

import jax
import numpy as np

import factorjax as fj
from benchmarks.machine import data_folder, describe, race
from factorjax.margins.pooling.pool import first_fields
from factorjax.margins.pooling.site_likelihood import SiteLikelihood
from factorjax.risk.scenario import levels_under
from factorjax.risk.setting import setting_of

ROWS, SITES, UNGAUGED, PERIOD, MODEL = 35, 30, 10, 100, "brown-resnick"
RANGE, FRECHET = 0.3, -1 / np.log1p(-1 / PERIOD)
#: The spread of the true shapes. With nothing in common, the locations and scales vary widely too.
SETTINGS = {"0.05": 0.05, "0.15": 0.15, "unrelated": 0.25}
#: Spreads of the log scale and the shape, as one might set them by hand.
RIDGES = np.array([[0.05, 0.02], [0.1, 0.05], [0.2, 0.03], [0.2, 0.1]])
NETWORKS = {
    "Swiss rainfall": ("swiss_rainfall.csv", "swiss_rainfall_sites.csv", 24),
    "USHCN": ("ushcn_summer_max.csv", "ushcn_sites.csv", 30),
    "Dutch wind": ("dutch_wind.csv", "dutch_wind_sites.csv", 21),
}


def network(setting: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return random sites, and the true location, scale and shape at each."""
    count = SITES + UNGAUGED
    sites, noise = rng.uniform(size=(count, 2)), rng.standard_normal((3, count))
    if setting == "unrelated":
        location = 30 * np.exp(0.5 * noise[0])
        shape = 0.1 + SETTINGS[setting] * 3**0.5 * rng.uniform(-1, 1, count)
        return sites, np.array([location, 0.2 * location * np.exp(0.5 * noise[1]), shape])
    location = 30 + 6 * sites[:, 0] + 3 * np.sin(4 * sites[:, 1]) + noise[0]
    return sites, np.array(
        [location, 8 * np.exp(0.15 * noise[1]), 0.1 + SETTINGS[setting] * noise[2]]
    )


def law_at(sites: np.ndarray) -> fj.AbstractLaw:
    return fj.HuslerReiss((2 * np.linalg.norm(sites[:, None] - sites, axis=-1) / RANGE) ** 0.5)


def ridge(data: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return GEVs whose log scales and shapes are drawn to their means by these spreads."""
    sites = SiteLikelihood(data.T, None, np.ones((1, len(data), 3)), np.arange(3))
    fields, precision = first_fields(sites), np.tile(np.r_[0, spreads**-2.0], (data.shape[1], 1))
    centre, unit = fields.mean(0), sites.start()[1]
    for _ in range(100):
        fields = sites.mode(fields, unit, precision, precision * (centre - fields))
        # Newton's step for the centre. Moving it to the mean alone would take hundreds of rounds.
        prior, own = precision[..., None] * np.eye(3), sites.information(fields)
        slope = np.linalg.solve(own + prior, own).mean(0)[1:, 1:]
        centre[1:] += (step := np.linalg.solve(slope, (fields.mean(0) - centre)[1:]) / 2)
        if np.abs(step).max() < 1e-4:
            break
    return np.array([fields[:, 0], np.exp(fields[:, 1]), fields[:, 2]])


def level_of(truth: np.ndarray, frechet: np.ndarray | float) -> np.ndarray:
    return truth[0] + truth[1] * (frechet ** truth[2] - 1) / truth[2]


def _covers(table: fj.Table, truth: np.ndarray) -> float:
    return float(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))


def _mean_level(result: fj.Fit | fj.Posterior) -> np.ndarray:
    """Return the interval of the mean of the sites' levels, from the draws that all risks use."""
    setting = setting_of(result, None, None)
    levels = setting.levels_of_periods(np.array([PERIOD]))
    return np.quantile(levels_under(setting.draws(1000, 0), levels).mean((1, 2)), [0.025, 0.975])


def simulated(setting: str, sets: int, seed: int, posterior: bool, quick: bool) -> None:
    rng, errors, covered, widths = np.random.default_rng(seed), [], [], []
    for k in range(sets):
        sites, truth = network(setting, rng)
        law, levels = law_at(sites[:SITES]), level_of(truth, FRECHET)
        z = np.asarray(law.sample_maxima(jax.random.key(1000 * seed + k), ROWS))
        data, own = level_of(truth[:, :SITES], z), levels[:SITES]
        if quick:
            result = fj.fit_margins(data, "pooled", sites=sites[:SITES])
        else:
            result = fj.fit_maxima(data, MODEL, sites[:SITES], margins="pooled")
        if posterior:
            result = fj.sample_posterior(result, draws=300, warmup=150, chains=2)
        pooled = fj.return_level(result, PERIOD)
        separate = fj.fit_margins(data).margins.level(np.log(-np.log1p(-1 / PERIOD)))
        told = ridge(data, np.std([np.log(truth[1]), truth[2]], 1)) if quick else truth[:, :SITES]
        errors.append(np.log([pooled["level"], separate, level_of(told, FRECHET)] / own))
        lower, upper = _mean_level(result)
        found = [_covers(pooled, own), lower <= own.mean() <= upper]
        found.append(_covers(fj.return_level(result, PERIOD, sites=sites[SITES:]), levels[SITES:]))
        if not quick:
            rate, subsets = -np.log1p(-1 / 50), np.array([*np.ndindex(2, 2, 2)][1:])
            any_of = -np.expm1(-np.asarray(law.marginal(np.arange(3)).stdf(rate * subsets)))
            risk = fj.exceedance_probability(
                result, dict(enumerate(level_of(truth[:, :3], 1 / rate)))
            )
            found.append(risk.lower <= -((-1.0) ** subsets.sum(1)) @ any_of <= risk.upper)
        covered.append(found)
        widths.append(np.median(np.log(np.divide(pooled["upper"], pooled["lower"]))))
    pooled, separate, told = np.sqrt(np.mean(np.square(errors), (0, 2)))
    if quick:
        print(f"{setting}: a ridge that is told the true spreads gets {told / separate:.2f}")
    names = "a site", "the region's mean", "an ungauged site", "a joint risk"
    shares = ", ".join(
        f"{name} {own:.1%}" for name, own in zip(names, np.mean(covered, 0), strict=False)
    )
    print(
        f"{setting}, {sets} sets: RMSE {pooled:.3f}, {pooled / separate:.2f} of separate GEVs'; "
        f"bias {np.mean(errors, (0, 2))[0]:.3f}; median width {np.median(widths):.2f}; covered: "
        f"{shares}",
        flush=True,
    )


def held_out(splits: int, seed: int) -> None:
    """Print the quantile loss at the 100-year level, as a share of that of separate GEVs."""
    for name, (maxima, places, years) in NETWORKS.items():
        data, sites = fj.read_data(data_folder() / maxima), fj.read_sites(data_folder() / places)
        rng, losses = np.random.default_rng(seed), []
        for _ in range(splits):
            kept = rng.permutation(len(data.values)) < years
            usable = (~np.isnan(data.values[kept])).sum(0) >= 10
            own = {
                k: v for k, v, ok in zip(data.names, data.values[kept].T, usable, strict=True) if ok
            }
            fits = (fj.fit_margins(own, margins, sites=sites) for margins in ("gev", "pooled"))
            levels = [fit.margins.level(np.full(len(own), -np.log(FRECHET))) for fit in fits]
            levels += [level_of(ridge(data.values[kept][:, usable], s), FRECHET) for s in RIDGES]
            excess = data.values[~kept][:, None, usable] - levels
            losses.append(np.nanmean(excess * ((excess > 0) - 1 / PERIOD), (0, 2)))
        pooled, *ridges = np.mean(losses, 0)[1:] / np.mean(losses, 0)[0]
        print(
            f"{name}, {years} years, {splits} splits: {pooled:.3f}; ridges set by hand "
            f"{min(ridges):.3f} to {max(ridges):.3f}",
            flush=True,
        )


def cost() -> None:
    for name, (maxima, places, _) in [*NETWORKS.items()][:2]:
        paths = str(data_folder() / maxima), str(data_folder() / places)
        data, sites = fj.read_data(paths[0]), fj.read_sites(paths[1])
        command = [
            sys.executable,
            "-m",
            "factorjax",
            "fit",
            paths[0],
            "--sites",
            paths[1],
            "--model",
            MODEL,
        ]
        ways = {
            "compiled": lambda own, data=data, sites=sites: fj.fit_maxima(
                data, MODEL, sites, margins=own
            ),
            "whole command": lambda own, command=command: subprocess.run(
                [*command, "--margins", own], capture_output=True, check=True
            ),
        }
        for way, run in ways.items():
            found = race(
                {own: lambda own=own, run=run: run(own) and None for own in ("gev", "pooled")}, 3
            )
            print(
                f"{name}, {way}: {found['pooled']:.3f} s, {found['pooled'] / found['gev']:.2f} "
                f"times {found['gev']:.3f} s",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["fits", "margins", "posteriors", "held-out", "cost"])
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2028)
    parser.add_argument("--settings", nargs="+", default=[*SETTINGS], choices=[*SETTINGS])
    args = parser.parse_args()
    warnings.simplefilter("ignore", fj.FactorjaxWarning)
    warnings.simplefilter("ignore", fj.ConvergenceWarning)
    print(describe())
    if args.study == "held-out":
        held_out(args.sets, args.seed)
    elif args.study == "cost":
        cost()
    else:
        for setting in args.settings:
            simulated(
                setting, args.sets, args.seed, args.study == "posteriors", args.study == "margins"
            )
