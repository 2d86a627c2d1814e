"""The commands' arguments."""

import argparse
from typing import Any

import factorjax
from factorjax.cli.device_check.cases import CASES, USUAL
from factorjax.cli.risk_arguments import add_risk_commands
from factorjax.cli.values import numbers, numbers_or_choice, settings, tails

_MODELS = (
    "husler-reiss, brown-resnick, nested, equicorrelated, independent, skew, conditioned, "
    "general, marshall-olkin, logistic, asymmetric-logistic, smith, schlather, extremal-t, "
    "skew-t, gaussian, exchangeable-gaussian"
)


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the data").add_argument
    add("--columns", metavar="A,B", help="the variables or stations to keep")
    add("--label", metavar="COLUMN", help="the column of years or dates")
    add("--covariates", metavar="A,B", help="columns that describe each row, or a file of such")
    add("--smooth-covariates", type=int, metavar="ROWS", help="take that file's running means")
    add("--site-column", metavar="COLUMN", help="in a long table, the column of sites")
    add("--wide", action="store_true", help="no column holds sites, and rows may share a time")
    add(
        "--value-column",
        metavar="COLUMN",
        help="the column of values, in a long table or stations' files",
    )
    add(
        "--missing",
        action="append",
        metavar="CODE",
        help="a code for a missing value, as in --missing=-9999",
    )
    add("--decimal", help="the decimal mark")
    add("--date-order", help="dmy, mdy, or serial for a spreadsheet's day numbers")
    add("--encoding", help="the text encoding")
    add("--delimiter", help="what separates the cells")
    add("--header", type=int, metavar="LINE", help="the line of the column names; 0 for none")
    add("--sheet", help="the sheet of a workbook")
    add("--variable", help="the variable in a NetCDF file, an R file or a long table")
    add("--flagged", choices=["keep", "drop"], help="the values that their agency doubts")
    add("--members", help="the column or dimension of an ensemble's members, files, or none")
    add("--layout", help="a TOML file that declares the layout, an agency's name, or plain")
    add("--log-losses", action="store_true", help="turn prices into log-losses")
    add("--months", metavar="FIRST,LAST", help="keep only the rows of these months, as in 10,3")
    add(
        "--block-maxima",
        action="store_true",
        help="take each year's maxima of a daily series, or with --tail lower its minima",
    )
    add(
        "--season",
        metavar="FIRST,LAST",
        help="take maxima over these months instead, or pair annual peaks by this year",
    )
    add(
        "--min-coverage",
        type=float,
        metavar="SHARE",
        help="the share of a block that must be observed (0.9)",
    )
    _sites(parser)


def _sites(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the sites").add_argument
    add("--sites", help="a table of sites, which makes the model spatial")
    add("--coordinates", metavar="X,Y", help="the columns of the coordinates")
    add(
        "--geographic",
        action=argparse.BooleanOptionalAction,
        help="the coordinates are degrees of longitude and latitude (default: by their names)",
    )
    add(
        "--sites-option",
        action="append",
        metavar="NAME=VALUE",
        help="a reading option for the sites, as in sheet=Stations",
    )


def _fitting(parser: argparse.ArgumentParser, many_models: bool = False) -> None:
    _reading(parser)
    _modelling(parser, many_models)


def _modelling(parser: argparse.ArgumentParser, many_models: bool) -> None:
    group = parser.add_argument_group("the model")
    add = group.add_argument
    add(
        "--model",
        required=not many_models,
        nargs="+" if many_models else None,
        metavar="NAME",
        help=_MODELS,
    )
    add(
        "--correlation",
        metavar="NAME",
        help="powered-exponential (default), exponential, gaussian, cauchy, matern or power",
    )
    add("--anisotropy", action="store_true", help="estimate an elliptical correlation")
    add(
        "--nugget",
        action="store_true",
        help="estimate a part of the field that each site has alone",
    )
    add("--factors", type=int, metavar="K", help="how many independent factors compete (1)")
    add("--own-fields", action="store_true", help="give each factor parameters of its own")
    add(
        "--inverted",
        action="store_true",
        help="let dependence fade in the extremes; to invert one of several, say inverted-NAME",
    )
    add(
        "--graph",
        metavar="EDGES",
        help="for husler-reiss or gaussian: a file of edges, tree, or learn",
    )
    add("--network", metavar="EDGES", help="measure distances along the edges in this file")
    add("--distances", metavar="MATRIX", help="or take them from this file")
    add("--straight-line", action="store_true", help="keep the straight-line part beside either")
    add("--groups", metavar="A,B/C,D", help="independent groups of variables, or learn")
    add("--vary", action="append", metavar="NAME=COLUMN", help="let a parameter follow a covariate")
    add(
        "--gates",
        metavar="A,B",
        help="site covariates for gates and factors (default: the coordinates)",
    )
    settings(group, "--fix", "hold a parameter, as in smooth=1 or beta[2]=0")
    settings(group, "--start", "start a parameter here")
    _margins(parser)
    _likelihood(parser)


def _margins(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("margins").add_argument
    add("--tail", type=tails, help="lower for minima or low values (upper); or as in RH=lower")
    add(
        "--margins",
        metavar="KIND",
        help=(
            "gev (default), ranks or frechet; for exceedances ranks (default), gpd or pareto; "
            "or for either pooled"
        ),
    )
    add("--location", metavar="FORMULA", help="the GEV location, as in 'x + y' (default: by site)")
    add("--scale", metavar="FORMULA", help="the GEV scale, or for exceedances the GPD's log scale")
    add("--shape", metavar="FORMULA", help="the shape of either")
    add("--shifting", metavar="COVARIATE", help="let each GEV's location follow this")
    add("--scaling", metavar="COVARIATE", help="let each GEV's location and scale grow with this")
    add("--shared-trend", action="store_true", help="with either, one trend for all the variables")
    add("--log-scale", action="store_true", help="the scale formula gives its logarithm")
    add("--joint", action="store_true", help="fit GEV margins and dependence together")
    add(
        "--rounding",
        type=numbers_or_choice,
        metavar="STEP",
        help="the step that values were rounded to: auto (default), none or numbers",
    )
    add(
        "--censor",
        type=numbers_or_choice,
        metavar="LEVEL",
        help="maxima up to this count only as being low: auto (default), none or numbers",
    )
    add = parser.add_argument_group("exceedances instead of block maxima").add_argument
    add("--quantile", type=numbers_or_choice, metavar="Q", help="thresholds as quantiles, or auto")
    add("--threshold-formula", metavar="FORMULA", help="let those follow covariates, as in season")
    add(
        "--log-threshold",
        action=argparse.BooleanOptionalAction,
        help="that formula gives their logarithm (default: if that fits plainly better)",
    )
    add("--threshold", type=numbers, metavar="U", help="thresholds by value")
    add(
        "--decluster",
        type=int,
        metavar="RUN",
        help="merge extremes that fewer than RUN quiet rows separate",
    )
    add = parser.add_argument_group("serial dependence").add_argument
    add("--blocks", metavar="LENGTH|COLUMN", help="rows that standard errors keep together")


def _likelihood(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--likelihood",
        metavar="NAME",
        help=(
            "pairwise (default), triplewise or least-squares; for exceedances "
            "pairwise-copula (default), pairwise-censored (default for pareto margins), censored, "
            "full, spectral, score or boundary"
        ),
    )
    add("--max-distance", type=float, metavar="H", help="leave out pairs further apart")
    add("--neighbours", type=int, metavar="COUNT", help="pair each site with its nearest only")
    add("--triples", type=int, metavar="COUNT", help="use this many random triples")
    add("--epsilon", type=float, help="the strip of the boundary likelihood (0.05)")
    add("--functional", metavar="NAME", help="the score's events: sum (default), max or a variable")
    add("--starts", type=int, metavar="COUNT", help="how many starts to follow")
    add("--max-steps", type=int, metavar="COUNT", help="the most evaluations in one search (2000)")
    add("--precision", choices=["float64", "float32"], help="of the terms (float64)")
    add("--seed", type=int, help="for random triples and half-samples (0)")


def _intervals(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--intervals",
        choices=["calibrated", "profile", "wald"],
        default="calibrated",
        help="default: calibrated; wald is quicker, but too narrow on short records",
    )


def _running(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument
    add("--checkpoint", metavar="FILE", help="keep finished fits here, and resume from it")
    add("--memory", type=float, metavar="MIB", help="the budget of a chunk (1024, or half a GPU's)")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="factorjax",
        description="Fit models of the dependence between extremes.",
        epilog=(
            "Exit status: 0 for a result, 2 for bad input, 3 for a result that has not converged."
        ),
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"factorjax {factorjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, purpose: str, source: str, what: str, *, many: bool = False, json: bool = True
    ) -> Any:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.add_argument("source", metavar=source, help=what, nargs="+" if many else None)
        if json:
            sub.add_argument("--json", action="store_true", help="print JSON")
        return sub

    table = "a table, wide or long; or several, or a folder, pattern or zip of them"
    saved = "a fit or a posterior, from --save"
    _reading(command("inspect", "show how data or sites are understood", "FILE", table, many=True))

    sub = command(
        "check", "look for trends, breaks, outliers and twin gauges", "DATA", table, many=True
    )
    sub.add_argument("--tail", type=tails, help="lower for low extremes (upper)")
    _reading(sub)

    sub = command(
        "fit", "fit a model to block maxima or threshold exceedances", "DATA", table, many=True
    )
    sub.add_argument("--save", metavar="FILE", help="save the fit for the other commands")
    _intervals(sub)
    _fitting(sub)

    sub = command(
        "margins", "fit each variable by itself, with no dependence", "DATA", table, many=True
    )
    sub.add_argument("--save", metavar="FILE", help="save the fit for risk, plot and report")
    sub.add_argument("--null", metavar="FIT", help="test these simpler saved margins instead")
    _reading(sub)
    _margins(sub)

    sub = command(
        "thresholds", "show each variable's tail across thresholds", "DATA", table, many=True
    )
    sub.add_argument("--quantiles", type=numbers, metavar="Q,Q", help="default: 20 from 0.75 up")
    sub.add_argument("--tail", type=tails, help="lower for low extremes (upper)")
    sub.add_argument("--extremal-index", type=float, metavar="Q", help="give that at this quantile")
    sub.add_argument("--output", metavar="PICTURE", help="draw the first variable's, as in a.png")
    _reading(sub)

    fits = "saved fits; or data, to which --model or else a shortlist is fitted"
    sub = command(
        "compare",
        "rank models by an information criterion",
        "FILE",
        fits,
        many=True,
    )
    sub.add_argument("--folds", type=int, metavar="K", help="add held-out scores, and rank by them")
    sub.add_argument("--save", metavar="FILE", help="save the fit that is listed first")
    _fitting(sub, many_models=True)

    sub = command(
        "cross-validate", "rank models by their scores on rows held out", "FILE", fits, many=True
    )
    sub.add_argument("--folds", type=int, default=5, metavar="K", help="default: 5")
    _fitting(sub, many_models=True)

    sub = command("stability", "show estimates across thresholds", "DATA", table, many=True)
    sub.add_argument(
        "--quantiles", type=numbers, metavar="Q,Q", help="default: 0.8,0.85,0.9,0.925,0.95"
    )
    _fitting(sub)

    sub = command(
        "batch",
        "fit one model to many data sets",
        "DATA",
        "tables, or one .npy array [B, n, d]",
        many=True,
    )
    sub.add_argument("--output", metavar="CSV", help="write the table here instead of printing it")
    _running(sub)
    _intervals(sub)
    _fitting(sub)

    sub = command(
        "windows",
        "map a model's parameters in a moving window",
        "DATA",
        table,
        many=True,
        json=False,
    )
    sub.add_argument("--output", metavar="NETCDF", required=True, help="write the map here")
    sub.add_argument("--size", type=int, default=25, metavar="COUNT", help="sites in a window (25)")
    sub.add_argument(
        "--stride", type=int, default=1, metavar="CELLS", help="between the centres on a grid (1)"
    )
    _running(sub)
    _fitting(sub)

    sub = command("sample", "sample the posterior of a saved fit", "FIT", saved)
    sub.add_argument("--save", metavar="FILE", help="save the posterior")
    for name, default in [("draws", 1000), ("warmup", 500), ("chains", 4), ("seed", 0)]:
        sub.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    sub.add_argument("--adjustment", choices=["curvature", "magnitude", "none"])
    sub.add_argument("--all-pairs", action="store_true", help="let no sample of pairs stand in")
    sub.add_argument("--prior-only", action="store_true", help="leave out the likelihood")
    sub.add_argument("--predictive", type=int, metavar="N", help="check so many drawn data sets")
    sub.add_argument("--method", choices=["nuts", "variational"], default="nuts")
    sub.add_argument("--target-accept", type=float, metavar="RATE", help="0.85; on an edge 0.95")

    purpose = "compile the models (by default, a shortlist's) into the cache, for later runs"
    sub = commands.add_parser("warm", help=purpose, description=purpose, allow_abbrev=False)
    sub.add_argument(
        "--variables", type=int, metavar="COUNT", help="compile the free models of so many instead"
    )
    sub.add_argument(
        "--risks", type=numbers, metavar="K,K", help="joint risks of so many variables too"
    )
    _sites(sub)
    _modelling(sub, many_models=True)

    purpose = "check that the default device, such as a GPU, gives the CPU's answers, and time it"
    sub = commands.add_parser("check-device", help=purpose, description=purpose, allow_abbrev=False)
    add = sub.add_argument
    add(
        "--model",
        nargs="+",
        choices=[*CASES, "all"],
        metavar="MODEL",
        help=f"models, or inverted, factors or all (default: {' '.join(USUAL)})",
    )
    add("--minutes", type=float, default=8, help="the time limit (8)")
    add("--sets", type=int, default=32, metavar="COUNT", help="data sets in each batch (32)")
    add("--output", default="check-device.json", metavar="JSON", help="default: check-device.json")
    add("--json", action="store_true", help="print that JSON, and no table")

    add_risk_commands(lambda name, purpose, json: command(name, purpose, "FIT", saved, json=json))
    return parser
