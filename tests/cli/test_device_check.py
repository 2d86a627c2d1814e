import functools
import json
import re
import sys

import numpy as np
import pytest
from jax._src.interpreters import mlir
from numpyro.infer.hmc import hmc

import factorjax as fj
from factorjax.cli import main
from factorjax.cli.device_check import cases, command, side, trials
from factorjax.cli.device_check.agreement import Measure, compared, difference
from factorjax.cli.device_check.trials import Trials
from factorjax.engine import programs
from factorjax.laws.gaussian import latent
from factorjax.laws.sampling import matrix_root
from factorjax.models.registry import MODELS
from factorjax.posterior import chains
from tests.test_layout import is_the_librarys

#: A worker with a fault on the device's side alone.
FAULTY = """
import os, time
from factorjax.cli.device_check import trials, worker
{both}
if os.environ.get("JAX_PLATFORMS") != "cpu":
{device}
worker.main()
"""
WRONG_KERNEL = """
    from factorjax.laws.gaussian.husler_reiss import HuslerReissPair as Pair
    right = Pair.kernel
    Pair.kernel = lambda *given: tuple(1.00001 * part for part in right(*given))
"""
CRASHES = """
    trials.Trials.risk = lambda self: print("A fault.", flush=True) or os._exit(11)
    trials.Trials.fit = lambda self: 1 / 0
    trials.Trials.batch = lambda self: time.sleep(999)
"""
NO_WORK = """
for work in ("simulation", "fit", "risk", "posterior", "batch", "posteriors"):
    setattr(trials.Trials, work, lambda self: {"log-likelihood": (1.0, 1.0)})
trials.Trials.write_data = lambda self: None
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)

    def run(works, *flags, script=None):
        if works:
            plan = [cases.Check("brown-resnick", work, "float64") for work in works]
            monkeypatch.setattr(command, "plan_of", lambda _: plan)
            monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        if script:
            monkeypatch.setattr(side, "COMMAND", [sys.executable, "-c", script])
        status = main(["check-device", *flags])
        report = json.loads((tmp_path / "check-device.json").read_text())
        return status, report["checks"], capsys.readouterr().out

    return run


def test_a_kernel_that_is_wrong_on_one_side_fails(run):
    script = FAULTY.format(both="", device=WRONG_KERNEL)
    status, (drawn, fit), text = run(["simulation", "fit"], "--sets", "4", script=script)
    assert (status, drawn["result"], fit["result"]) == (3, "passed", "failed")
    assert fit["agreement"][0]["measure"] == "log-likelihood"
    assert fit["device"]["first_seconds"] > 0 < fit["cpu"]["peak_bytes"]
    assert re.search(r"fit +float64 +FAILED.*log-likelihood\n\n1 checks passed and 1 failed", text)


def test_it_goes_on_after_an_error_or_a_crash_and_counts_a_hang_at_its_limit(run, monkeypatch):
    works, clock = ["fit", "risk", "posterior", "batch", "simulation"], command.time.monotonic
    ask, skipped = side.Side.ask, [0]

    def asking(self, request):
        skipped[0] += 999 * (request.get("work") == "batch")
        ask(self, request)

    monkeypatch.setattr(side.Side, "ask", asking)
    monkeypatch.setattr(command.time, "monotonic", lambda: clock() + skipped[0])
    status, checks, text = run(works, script=FAULTY.format(both=NO_WORK, device=CRASHES))
    assert [one["result"] for one in checks] == ["failed", "failed", "passed", "failed", "not run"]
    assert status == 3 and "device: ZeroDivisionError" in text and "status 11. A fault." in text
    assert "device: It did not finish" in text and "time ran out before 1 more" in text


def test_a_number_that_only_the_device_lacks_is_a_difference():
    cpu = Measure([1.0, np.nan, 3.0])
    assert difference(Measure([1.5, 7.0, 3.0]), cpu) == 0.5
    assert difference(Measure([1.0, 7.0, np.nan]), cpu) == np.inf
    assert difference(Measure(np.nan), Measure(np.nan)) == np.inf


def test_draws_agree_in_law_whatever_the_signs_of_eigenvectors(tmp_path, monkeypatch):
    """Each library of linear algebra has signs of its own, which give other draws from one key."""

    def drawn(scale):
        monkeypatch.setattr(latent, "matrix_root", lambda given: scale * matrix_root(given))
        programs.forget()
        return Trials("brown-resnick", "float64", 4, tmp_path).simulation()

    monkeypatch.setenv("FACTORJAX_NO_CACHE", "1")
    wrong, flipped, usual = map(drawn, (1.1, -1.0, 1.0))
    (near,), (far,) = (compared(one, usual, "float64") for one in (flipped, wrong))
    assert 0 < near["difference"] < near["limit"] < far["difference"]


def test_every_model_has_a_case():
    own = {name for name, forms in MODELS.items() if any(map(is_the_librarys, forms))}
    assert {case.model["name"] for case in cases.CASES.values()} == own


@pytest.mark.slow
def test_the_accelerators_path_passes(run, as_accelerator):
    as_accelerator()
    status, checks, text = run(None, "--model", "brown-resnick", "--minutes", "30")
    assert status == 0 and {one["result"] for one in checks} == {"passed"}, text


@pytest.mark.slow
@pytest.mark.plumbing
@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.parametrize("model", cases.CASES)
def test_every_program_lowers_for_cuda_with_no_call_to_the_host(
    model, as_accelerator, monkeypatch, tmp_path
):
    """JAX has no public hook for each program that it lowers, so this wraps its own function."""
    lower, called = mlir.lower_jaxpr_to_module, []

    def for_cuda_too(name, jaxpr, **options):
        found = lower(name, jaxpr, **options | {"platforms": ("cuda",), "backend": None})
        assert not found.host_callbacks
        called.append(set(re.findall(r'custom_call @"?([\w.]+)', str(found.module))))
        return lower(name, jaxpr, **options)

    def with_short_paths(**given):
        initialise, step = hmc(**given)
        return functools.partial(initialise, max_tree_depth=2), step

    as_accelerator()
    monkeypatch.setenv("FACTORJAX_NO_CACHE", "1")
    monkeypatch.setattr(mlir, "lower_jaxpr_to_module", for_cuda_too)
    # Short chains lower the same programs, and these run without the compiler's optimisation.
    monkeypatch.setattr(trials, "_SAMPLING", {"draws": 20, "warmup": 20, "chains": 2})
    monkeypatch.setattr(chains, "hmc", with_short_paths)
    monkeypatch.setattr(trials, "_ROWS_DRAWN", 200)
    programs.forget()
    sides = {p: Trials(model, p, 4, tmp_path) for p in cases.PRECISIONS}
    sides["float64"].write_data()
    first = [] if model == cases.USUAL[0] else [cases.USUAL[0]]
    for check in cases.plan_of([*first, model]):
        if check.model == model:
            getattr(sides[check.precision], check.work)()
    assert len(called) > 10
    assert [name for name in set().union(*called) if not name.startswith("cu")] == []


@pytest.mark.slow
@pytest.mark.plumbing
@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
def test_a_sampled_risk_is_compared_in_its_own_error(tmp_path, monkeypatch):
    own = Trials("extremal-t", "float64", 4, tmp_path)
    own.write_data()
    usual, exact = own.risk(), fj.exceedance_probability
    monkeypatch.setattr(fj, "exceedance_probability", functools.partial(exact, seed=1))
    gaps = {one["measure"]: one for one in compared(own.risk(), usual, "float64")}
    found = gaps["probability, in Monte Carlo errors"]
    assert 0 < found["difference"] < found["limit"]
