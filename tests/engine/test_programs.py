"""Saved programs: what is loaded, what is compiled again, and what is never saved."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.engine import blas, cache, keys, programs
from factorjax.engine.threads import shared_map

LAW = fj.Logistic(np.array(0.5), 2)
NEW_PROCESS = Path(__file__).with_name("new_process.py")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FACTORJAX_CACHE", str(tmp_path))
    return tmp_path / "compiled"


def afresh(compilations):
    """How many programs a process that has loaded none compiles for one χ."""
    programs._loaded.clear()
    programs.compiled(lambda: 0)()
    before = len(compilations)
    assert_allclose(np.asarray(LAW.chi())[0, 1], 2 - 2**0.5)
    return len(compilations) - before


def test_a_saved_program_is_loaded(folder, compilations):
    assert [afresh(compilations), afresh(compilations)] == [1, 0]
    assert len(list(folder.iterdir())) == 1


def test_a_loaded_programs_results_can_be_differentiated(folder, compilations):
    assert [afresh(compilations), afresh(compilations)] == [1, 0]
    chi = LAW.chi()
    assert jax.typeof(chi) == jax.typeof(jnp.zeros((2, 2)))
    assert_allclose(jax.grad(lambda x: jnp.log(x / 2).sum())(chi), 1 / np.asarray(chi))


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "not a pickle", "refused by XLA"])
def test_a_damaged_entry_is_made_again(folder, compilations, damage):
    afresh(compilations)
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    if damage == "not a pickle":
        cache.write(folder, entry.stem, b"nonsense")
    elif damage == "refused by XLA":
        cache.write(folder, entry.stem, whole[32:].replace(b"exec", b"xxxx"))
    else:
        flipped = whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]
        entry.write_bytes({"empty": b"", "cut": whole[:-9], "flipped": flipped}[damage])
    assert [afresh(compilations), afresh(compilations)] == [1, 0]


def test_the_switch_turns_the_cache_off(folder, compilations, monkeypatch):
    monkeypatch.setenv("FACTORJAX_NO_CACHE", "1")
    assert [afresh(compilations), afresh(compilations)] == [1, 1]
    assert not folder.exists()


def test_a_cache_that_cannot_be_written_costs_only_time(folder, compilations, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "replace", refuse)
    assert [afresh(compilations), afresh(compilations)] == [1, 1]
    assert not list(folder.iterdir())


def test_the_key_follows_the_processor_the_versions_and_the_settings(monkeypatch):
    found = {keys.key_of(fj.Logistic), keys.key_of(fj.Logistic)}
    with jax.enable_x64(False):
        found.add(keys.key_of(fj.Logistic))
    for name in ("_processor", "_version", "cores"):
        with monkeypatch.context() as patch:
            patch.setattr(keys, name, lambda *_: "another")
            keys._installation.cache_clear()
            found.add(keys.key_of(fj.Logistic))
        keys._installation.cache_clear()
    assert len(found - {None}) == 5


def test_code_that_is_not_ours_has_no_key():
    class Law(fj.extend.AbstractLaw):
        pass

    ours = fj.HuslerReiss.take
    assert keys.key_of(ours, jnp.exp, jax.tree.structure(LAW))
    for foreign in (Law, afresh, lambda: 0, jax.vmap(afresh), programs.compiled(afresh), object()):
        assert keys.key_of(ours, {"held": (foreign,)}) is None


def test_only_so_many_programs_stay_loaded(monkeypatch):
    monkeypatch.setattr(programs, "MOST_LOADED", 3)
    monkeypatch.setattr(programs, "_loaded", {})
    double = programs.compiled(lambda x: 2 * x)
    assert [float(np.sum(np.asarray(double(np.ones(n))))) for n in range(5)] == [0, 2, 4, 6, 8]
    assert len(programs._loaded) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="Linux lists a process's memory maps")
def test_programs_that_make_way_give_back_their_memory_maps(monkeypatch):
    monkeypatch.setattr(programs, "MOST_LOADED", 1)
    monkeypatch.setattr(programs, "_loaded", {})
    wave, counts = programs.compiled(lambda x: jnp.cumsum(jnp.sin(x)) / x.max()), []
    for n in range(2, 32):
        np.asarray(wave(np.ones(n)))
        counts.append(Path("/proc/self/maps").read_bytes().count(b"\n"))
    # A loaded program takes at least three.
    assert counts[-1] - counts[4] < 40


def test_shared_work_keeps_its_order_its_precision_and_its_errors():
    assert shared_map(lambda k: sum(shared_map(abs, range(k))), range(5)) == [0, 0, 1, 3, 6]
    with jax.enable_x64(False):
        assert set(shared_map(lambda _: jnp.zeros(1).itemsize, range(50))) == {4}
    with pytest.raises(ZeroDivisionError):
        shared_map(lambda k: 1 / k, range(-20, 20))


@pytest.mark.slow
def test_new_processes_share_a_cache_until_the_code_changes(tmp_path, cheap_flags):
    package = tmp_path / "factorjax"
    shutil.copytree(Path(fj.__file__).parent, package)
    environment = os.environ | {"XLA_FLAGS": cheap_flags, "PYTHONPATH": str(tmp_path)}
    environment |= {"HOME": str(tmp_path), "FACTORJAX_CACHE": "~/cache"}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"

    def start(*size):
        command = [sys.executable, NEW_PROCESS, *map(str, size)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, env=environment, cwd=tmp_path, text=True, **pipes)

    def outcome(process):
        output, errors = process.communicate()
        assert (process.returncode, errors) == (0, "")
        return json.loads(output)

    first, twin = map(outcome, [start(7, 40), start(7, 40)])
    assert first["compiled"] + twin["compiled"] > 0
    assert first["answers"] == twin["answers"]
    assert (tmp_path / "cache/compiled").is_dir()
    later = outcome(start(12, 70))
    assert (later["compiled"], later["traced"], later["settings_changed"]) == (0, 0, False)
    with (package / "special/normal.py").open("a") as file:
        file.write("# A change.\n")
    assert outcome(start())["compiled"] > 0


def test_the_last_fit_to_end_gives_blas_its_threads_back():
    def threads():
        return [one["num_threads"] for one in blas._controller().select(user_api="blas").info()]

    before, first, second = threads(), blas.one_blas_thread(), blas.one_blas_thread()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert set(threads()) <= {1}
    second.__exit__(None, None, None)
    assert threads() == before


def test_programs_are_saved_whole_beside_jaxs_own_cache(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for name in ("first", "second", "second"):
        environment["FACTORJAX_CACHE"] = str(tmp_path / name)
        found = json.loads(subprocess.check_output([sys.executable, NEW_PROCESS], env=environment))
        assert_allclose(found["answers"], [2 - 2**0.5], rtol=1e-6)
    assert found["compiled"] == 0


@pytest.mark.precision
@pytest.mark.parametrize("size", [8, 100, 2048])
def test_arctangents_survive_the_choice_of_vector_width(size):
    x = np.linspace(-3, 3, size)
    assert_allclose(programs.compiled(lambda x: jnp.arctan(x))(x), np.arctan(x), rtol=1e-14)


def test_without_jaxs_serialiser_programs_are_only_compiled_again(
    folder, compilations, monkeypatch
):
    assert afresh(compilations) == 1
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert [afresh(compilations), afresh(compilations)] == [1, 1]


def test_a_setting_that_jax_has_dropped_is_no_error(monkeypatch):
    monkeypatch.setattr(programs, "_SETTINGS", (*programs._SETTINGS, "jax_dropped"))
    assert programs.compiled(lambda x: x + 1)(1.0) == 2
