"""Every public verb and command, as a function of one `Case`. A new feature adds its line here."""

import contextlib
import functools
import io
import pickle
import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import factorjax as fj
from factorjax.cli import main
from tests.crossing import kinds
from tests.extend.gumbel import Gumbel


@dataclass
class Case:
    kind: kinds.Kind
    origin: str

    @property
    def result(self):
        return kinds.result_of(self.kind, self.origin)

    @property
    def fit(self):
        return getattr(self.result, "fit", self.result)

    @property
    def inputs(self):
        return self.fit.data, self.fit.model, self.fit.sites

    @property
    def options(self):
        return kinds.options_of(self.kind)

    @property
    def at(self):
        changes = {"trend", "varying", "scaling", "seasonal"} & {*self.kind}
        return {"year": 2003.0} if changes else None

    @property
    def climates(self):
        return {"at": {"year": 2004.0}, "reference": {"year": 2001.0}}

    @property
    def period(self):
        return 300 if self.kind.extremes == "exceedances" else 20

    @functools.cached_property
    def levels(self):
        """Those of 'a' and 'b' that a twentieth of the rows pass."""
        signs = kinds.signs_of(self.kind)
        found = signs * np.nanquantile(signs * self.fit.data.values, 0.95, 0)
        return {"a": float(found[0]), "b": float(found[1])}

    @property
    def bound(self):
        """That 'c' is not extreme."""
        sign = kinds.signs_of(self.kind)[2]
        value = sign * np.nanquantile(sign * self.fit.data.values[:, 2], 0.93)
        return {"below" if sign > 0 else "above": {"c": float(value)}}

    @property
    def given(self):
        return {"a": self.levels["a"]}


def axes():
    return Figure().subplots()


def written(write, name):
    write(name)
    return Path(name).stat().st_size


def fitter(c):
    return fj.fit_exceedances if c.kind.extremes == "exceedances" else fj.fit_maxima


def stability(c):
    options = {name: value for name, value in c.options.items() if name != "quantile"}
    return fj.threshold_stability(*c.inputs, quantiles=[0.85, 0.9], **options)


def alone(c):
    """The margins by themselves give the same levels, and have their own verbs."""
    options = {
        name: value for name, value in c.options.items() if name not in ("functional", "fixed")
    }
    own = fj.fit_margins(c.fit.data, sites=c.fit.sites, **options)
    at = c.at if c.kind.tails != "varying" else None
    own.save("alone.fjx")
    fj.write_report(fj.load("alone.fjx", margins=Gumbel()), "alone.html")
    found = (
        fj.return_level(own, c.period, at=at)["level"],
        fj.return_level(c.fit, c.period, at=c.at)["level"],
    )
    return (c.kind.margins == "joint" or np.allclose(*found)) and own.summary() and own


def objective(c):
    alone, own = fj.objective(*c.inputs, **c.options), c.fit.objective
    found = alone.loglik(c.fit.params), own.loglik(c.fit.params, by="row").sum()
    return bool(np.allclose(found, c.fit.loglik, rtol=1e-9))


def pickled(c):
    """The copy has the same summary, and still computes."""
    summary, (copy, own) = (
        c.result.summary(),
        pickle.loads(pickle.dumps((c.result, c.fit.objective))),
    )
    same = np.isclose(own.loss(c.fit.params), c.fit.objective.loss(c.fit.params), rtol=1e-9)
    return bool(same) and copy.summary() == summary and getattr(copy, "fit", copy).chi()


def from_draws(c):
    lowest = c.fit.params.get("smooth", 1) < 0.1
    noise = 1 + 1e-3 * (np.random.default_rng(0).uniform(-1, 0, 500) + lowest)
    own = {name: np.multiply.outer(noise, value) for name, value in c.fit.params.items()}
    return c.result if c.origin == "posterior" else fj.Posterior.from_draws(c.fit, own)


def shortlisted(c):
    options = {name: value for name, value in c.options.items() if name != "fixed"}
    found = fj.shortlist(c.fit.data, c.fit.sites, **options)
    return found.sentence and fj.exceedance_probability(found, c.levels, at=c.at)


def held(c):
    return dict([*c.fit.params.items()][:1]) | c.options.get("fixed", {})


def regional(c):
    return fj.regional_risk(c.result, c.period, at=c.at)


def level_map(c):
    return fj.return_level_map(c.result, c.period, 3, at=c.at)


def report(c, path):
    risks = [{"levels": c.levels}, {"levels": c.levels, "at_least": "any"}]
    risks.append({"levels": c.given, **c.bound})
    fj.write_report(c.result, path, risks=risks)


def command(line):
    """Return a verb that runs this line. Status 2 is the command line's `InputError`."""

    def run(c):
        c.result.save("saved.fjx")
        fj.Table(kinds.data_of(c.kind)).to_csv("data.csv")
        fj.Table(kinds.SITES).to_csv("sites.csv")
        data = "data.csv" + " --sites sites.csv" * (c.kind.form == "spatial")
        flags = kinds.flags_of(c.kind)
        words = {
            "data": data,
            "model": f"--model {c.fit.model.name} {shlex.join(flags)}",
            "network": "--sites sites.csv" if c.fit.sites else f"--variables {len(kinds.NAMES)}",
            "fit": f"{data} --model {c.fit.model.name} {shlex.join(flags)}",
            "at": "--at year=2003" * bool(c.at),
            "when": "--at year=2003" * (c.kind.tails == "varying"),
            "margins": shlex.join(f for f in flags if not f.startswith(OF_DEPENDENCE)),
            "period": c.period,
            **c.levels,
        }
        words["no_quantile"] = words["fit"].replace("--quantile=0.9", "")
        with contextlib.redirect_stderr(errors := io.StringIO()):
            status = main(shlex.split(line.format(**words)))
        if status == 2:
            raise fj.InputError(errors.getvalue().partition("error: ")[2])
        assert status == 0, errors.getvalue()
        return True

    return run


def plot(name):
    return lambda c: getattr(fj.plot, name)(c.result, ax=axes())


PAIR = "a", "b"
OF_DEPENDENCE = "--inverted", "--vary", "--graph", "--network", "--functional", "--groups", "--fix"
VERBS = {
    # Of the data and the options
    "check_data": lambda c: fj.check_data(c.fit.data, c.fit.sites).keys(),
    "fit_maxima fit_exceedances": lambda c: fitter(c)(*c.inputs, **c.options).summary("wald"),
    "fit_margins": alone,
    "extremal_index": lambda c: fj.extremal_index(c.fit, 0.7),
    "threshold_diagnostics plot.mean_residual_life plot.parameter_stability": lambda c: (
        fj.plot.mean_residual_life(fj.threshold_diagnostics(c.fit, [0.6, 0.7]), ax=axes()),
        fj.plot.parameter_stability(c.fit.data, "b", ax=axes()),
    ),
    "fit_batch": lambda c: fj.fit_batch([c.fit.data], *c.inputs[1:], **c.options)[:1].table(),
    "fit_windows": lambda c: fj.fit_windows(*c.inputs, size=3, centres=["a"], **c.options),
    "threshold_stability plot.threshold_stability": lambda c: fj.plot.threshold_stability(
        stability(c), ax=axes()
    ),
    "shortlist": shortlisted,
    # Of a result
    "summary": lambda c: (c.result.summary(), c.result.to_dict(), c.result._repr_html_()),
    "confint": lambda c: (c.fit.confint(), c.fit.margin_stderr),
    "objective": objective,
    "chi": lambda c: c.fit.chi(),
    "load": lambda c: (
        written(c.result.save, "saved.fjx") and fj.load("saved.fjx", margins=Gumbel()).status
    ),
    "profile_interval": lambda c: fj.profile_interval(c.result, c.fit.labels[0]),
    "bootstrap": lambda c: fj.bootstrap(c.result, 10).table(),
    "compare": lambda c: fj.compare(c.result),
    "cross_validate": lambda c: fj.cross_validate(c.result, folds=2),
    "ratio_test": lambda c: fj.ratio_test(
        fitter(c)(*c.inputs, **c.options | {"fixed": held(c)}),
        c.result,
        replicates=19,
    ),
    "sample_posterior": lambda c: kinds.sampled(c.result).table(),
    "sample_posterior batch": lambda c: kinds.sampled(
        fj.fit_batch([c.fit.data], *c.inputs[1:], **c.options)
    ).table(),
    "predictive": lambda c: (own := from_draws(c)).predictive(4).checks and own.chi(),
    "pickle": pickled,
    # Diagnostics
    "chi_curve": lambda c: fj.chi_curve(c.result, PAIR),
    "marginal_qq": lambda c: fj.marginal_qq(c.result),
    "pair_diagnostics": lambda c: fj.pair_diagnostics(c.result),
    "pickands_curve": lambda c: fj.pickands_curve(c.result, PAIR),
    "pickands_rmse": lambda c: fj.pickands_rmse(c.result),
    "tail_dependence": lambda c: fj.tail_dependence(c.result),
    # Risks
    "return_level": lambda c: fj.return_level(c.result, c.period, at=c.at),
    "return_period": lambda c: fj.return_period(c.result, c.levels, per="year", at=c.at),
    "exceedance_probability": lambda c: fj.exceedance_probability(
        c.result, {"b": c.levels["b"]}, given=c.given, at=c.at
    ),
    "exceedance_probability bounded": lambda c: fj.exceedance_probability(
        c.result, c.levels, **c.bound, at=c.at
    ),
    "exceedance_probability along": lambda c: fj.exceedance_probability(
        c.result, c.levels, along={"year": [2001, 2004]}, per="row"
    ),
    "probability_ratio": lambda c: fj.probability_ratio(c.result, c.levels, **c.climates),
    "level_change": lambda c: fj.level_change(c.result, c.period, **c.climates),
    "regional_risk plot.regional_risk": lambda c: fj.plot.regional_risk(regional(c), axes()),
    "regional_loss": lambda c: fj.regional_loss(c.result, [1, 1, 1], c.period, at=c.at),
    "simulate": lambda c: fj.simulate(c.result, years=3, at=c.at).values,
    "simulate given": lambda c: fj.simulate(c.result, 4, given=c.given, at=c.at).values,
    "write_events": lambda c: fj.write_events(c.result, 4, "events.nc", at=c.at),
    "fill_gaps": lambda c: fj.fill_gaps(c.result).values,
    "return_level_map plot.risk_map": lambda c: fj.plot.risk_map(level_map(c), ax=axes()),
    "conditional_map": lambda c: fj.conditional_map(c.result, c.given, 2, draws=4, at=c.at),
    # Pictures
    "plot.asymmetry_map": plot("asymmetry_map"),
    "plot.dependence_map": plot("dependence_map"),
    "plot.extremal_coefficient": plot("extremal_coefficient"),
    "plot.factor_map": plot("factor_map"),
    "plot.graph": lambda c: fj.plot.graph(c.result, 5, ax=axes()),
    "plot.marginal_qq": plot("marginal_qq"),
    "plot.pickands_error": plot("pickands_error"),
    "plot.return_levels": lambda c: fj.plot.return_levels(c.result, at=c.at, ax=axes()),
    "plot.joint_return_periods": lambda c: fj.plot.joint_return_periods(
        c.result, at=c.at, ax=axes()
    ),
    "write_report": lambda c: written(functools.partial(report, c), "report.html"),
}
COMMANDS = {
    "inspect": "{data}",
    "check": "{data}",
    "fit": "{fit} --intervals wald",
    "margins": "{data} {margins}",
    "thresholds": "{data} --quantiles 0.6,0.7 --output thresholds.png",
    "compare": "saved.fjx",
    "cross-validate": "saved.fjx --folds 2",
    "stability": "{no_quantile} --quantiles 0.85,0.9",
    "batch": "{fit} --intervals wald",
    "windows": "{fit} --size 3 --output windows.nc",
    "sample": "saved.fjx --method variational --draws 50 --chains 2",
    "risk": "saved.fjx --level a={a} --level b={b} {at}",
    "regional": "saved.fjx --period {period} {when}",
    "simulate": "saved.fjx --rows 4 {at}",
    "fill": "saved.fjx --mark",
    "map": "saved.fjx --period {period} --grid 3 --output map.nc {at}",
    "plot": "saved.fjx a --output plot.png {at}",
    "report": "saved.fjx --output report.html",
    "warm": "{model} {network}",
}
VERBS |= {f"factorjax-{name}": command(f"{name} {line}") for name, line in COMMANDS.items()}

#: Why a verb may refuse: words of its message, and the choices of which the case must have one.
REASONS = {
    "Pass its .fit": {"posterior"},
    "ranks": {"ranks"},
    "have nothing to fit": {"ranks", "known"},
    "for one set of covariates": {"seasonal"},
    "with sites|need sites|sites have two coordinates|needs a spatial": {"free"},
    "max-stable|fades": {"inverted", "normal-graph"},
    "no dates": {"undated"},
    "unknown at new sites": {"own", "ranks", "trend", "outside", "scaling", "seasonal"},
    "the same in every row": {"varying"},
    "compile for each shape of the data": {"varying", "joint"},
    "A margin of your own is for maxima": {"outside", "scaling"},
    "do not depend on 'year'|same in both climates|along has none": {
        "own",
        "ranks",
        "known",
        "formulas",
        "joint",
        "outside",
        "pooled",
    },
    "fewer than 10 exceedances": {"maxima"},
    "needs a fit on a graph": {
        "persisting",
        "inverted",
        "varying",
        "river",
        "score",
        "groups",
        "mixed",
    },
    "has no likelihood|needs a fit that has a likelihood": {"score"},
    "New sites need a spatial fit|nothing left for a graph|belong to particular sites": {
        "graph",
        "normal-graph",
        "learned",
    },
    "With distances of your own|With a length for each edge": {"river"},
    "they belong to none": {"groups"},
    "one tail for all the sites|With mixed tails": {"mixed"},
    "The formulas of exceedances are": {"formulas", "joint"},
    "factors=K": {"spatial", "free"},
    "for exceedances|exceedances only": {"maxima", "minima"},
}
