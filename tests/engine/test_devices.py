import inspect
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.batch.outline import outlined
from factorjax.engine import devices
from factorjax.engine.lanes import InLanes
from factorjax.engine.memory import Size
from factorjax.fitting.result import solution_of
from factorjax.likelihoods.pairwise.tiles import Layout
from factorjax.optimise import lbfgs
from factorjax.optimise.loss import Iterate, evaluate
from factorjax.problem.build import build
from factorjax.problem.frame import Framer
from factorjax.problem.options import Options
from factorjax.saving.schema import Inputs
from tests.fits import SITES, fit, maxima, plain_fit

SCRIPT = str(Path(__file__).with_name("on_devices.py"))


@pytest.mark.parametrize("processes", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_four_devices_or_two_processes_give_one_devices_answers(processes, tmp_path):
    stack = np.stack([maxima("brown-resnick", seed=k) for k in range(5)])
    np.savez(tmp_path / "inputs.npz", stack=stack, sites=SITES)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "4" if processes == 1 else "1",
    }
    commands = [
        [sys.executable, SCRIPT] + ([address, str(k)] if processes > 1 else [])
        for k in range(processes)
    ]
    running = [
        subprocess.Popen(c, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True)
        for c in commands
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in running]
    finally:
        for process in running:
            process.kill()
    fits = [fit(z) for z in stack]
    expected = [
        fits[0].loglik,
        *fits[0].params.values(),
        *fits[0].stderr.values(),
        *(f.loglik for f in fits),
    ]
    for output in outputs:
        found = json.loads(output.splitlines()[-1])
        assert found["devices"] == (4 if processes == 1 else 2)
        assert_allclose(found["numbers"], expected, rtol=1e-8)
    lines = [len(path.read_text().splitlines()) for path in tmp_path.glob("*.jsonl")]
    assert lines == [1 + len(stack)] * (1 if processes == 1 else 3)


@pytest.mark.parametrize("model", ["equicorrelated", "skew"])
def test_kernels_lower_for_cuda_with_no_host_callback(model):
    options = Options(kind="maxima", model=model, margins="frechet")
    problem = build(
        fj.read_data(maxima("brown-resnick")),
        fj.read_sites(SITES),
        options,
        Framer(Layout(platform="gpu")),
    )
    objective, x = problem.objective, np.ones(problem.frame.parameterisation.size)
    step = (
        objective,
        Iterate(x, np.array(np.inf), x),
        np.eye(len(x)),
        np.array(5),
        np.array(0.0),
        np.array(0.0),
    )
    lanes = jax.tree.map(lambda leaf: np.stack([leaf] * 2), (np.array(0), *step[1:]))
    programs = [
        (evaluate, (objective, x)),
        (InLanes(lbfgs.lbfgs, Size(2), None), (objective, np.arange(2), *lanes)),
    ]
    for program, arguments in programs:
        leaves, tree = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *leaves, f=program, t=tree: jax.tree.leaves(f(*t.unflatten(leaves))))
        exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
        assert exported.platforms == ("cuda",)
        assert "custom_call" not in exported.mlir_module()


@pytest.mark.filterwarnings("ignore::factorjax.ConvergenceWarning")
def test_a_spread_fit_is_cached_and_sampled_and_a_default_device_is_obeyed(tmp_path, cheap_flags):
    np.savez(tmp_path / "inputs.npz", z=maxima("brown-resnick"), sites=SITES)
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, Path(SCRIPT).with_name("on_four_devices.py")]
    output = subprocess.check_output(
        command, cwd=tmp_path, env=environment | {"XLA_FLAGS": cheap_flags}
    )
    found, every = json.loads(output), [0, 1, 2, 3]
    assert (found["spread_over"], found["chains_on"]) == (every, [0, 1])
    assert found["reloaded"] == [found["loglik"], [], every]
    assert found["chosen_reloaded"] == [found["chosen"][0], [], [2]] and found["chosen"][1] == [2]
    assert_allclose([found["loglik"], found["chosen"][0]], plain_fit().loglik, rtol=1e-11)
    on_one = fj.sample_posterior(fj.load(tmp_path / "fit.fjx"), 50, 50, 2)
    assert_allclose(found["draws"], on_one.samples["range"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.plumbing
def test_work_in_small_steps_stays_on_the_host_unless_a_device_is_chosen(cheap_flags):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, Path(SCRIPT).with_name("beside_a_host.py")]
    output = subprocess.check_output(command, env=environment | {"XLA_FLAGS": cheap_flags})
    on_device = {name: [0] for name in ("fit", "simulation", "chosen", "large posterior")}
    assert json.loads(output) == on_device | {"risk": [1], "posterior": [1]}


def test_without_a_cpu_backend_that_work_stays_where_it_is(monkeypatch):
    def absent(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", absent)
    with devices.on_the_host():
        assert jax.config.jax_default_device is None


class Card:
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 60 * 2**30}


def test_a_batch_takes_half_of_a_cards_memory(monkeypatch):
    job = Inputs(plain_fit().data, plain_fit().sites, solution_of(plain_fit()).options)

    def budget(memory):
        return outlined(1, lambda _: job, memory, None)[1].memory

    assert budget(None) == 2**30
    monkeypatch.setattr(devices, "default_device", Card)
    assert (budget(None), budget(2**25)) == (30 * 2**30, 2**25)
    for verb in (fj.fit_batch, fj.fit_windows, fj.sample_posterior):
        assert inspect.signature(verb).parameters["memory"].default is None
