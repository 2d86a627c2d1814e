"""`factorjax warm`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from factorjax.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--quantile", "0.7"]], ids=["maxima", "exceedances"])
def test_after_it_a_fit_of_other_data_and_its_risk_compile_nothing(options, tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "factorjax", *map(str, arguments)]
        environment = os.environ | {"FACTORJAX_CACHE": str(tmp_path)}
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return {path.name for path in tmp_path.glob("compiled/*.program")}

    model, saved = ["--model", "brown-resnick", *options], tmp_path / "fit.fjx"
    programs = run("warm", *model, "--risks", "2")
    data = EXAMPLES / "simulated_maxima.csv", "--sites", EXAMPLES / "simulated_sites.csv"
    assert programs and run("fit", *data, *model, "--save", saved) == programs
    assert run("risk", saved, "--level", "s01=35", "--level", "s02=35") == programs


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model logistic --variables 1", "--variables must be"),
        ("--model logistic --variables 3 --risks 4", "more than the 3 variables"),
        ("--model brown-resnick --risks 2.5", "--risks must be"),
        ("--model brown-resnick --variables 3", "sites"),
        ("--nugget", "Name the models"),
        ("--model nested --quantile 0.9 --likelihood full", "mass on the boundary"),
    ],
)
def test_what_cannot_be_compiled_is_refused(arguments, message, capsys):
    assert main(["warm", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_cache_that_is_off_is_refused(monkeypatch, capsys):
    monkeypatch.setenv("FACTORJAX_NO_CACHE", "1")
    assert main(["warm"]) == 2
    assert "The cache is off" in capsys.readouterr().err
