"""Compiling, not computing, is what these tests spend their time on, so they compile cheaply.

Tests marked `optimised`, `precision` or `slow` keep LLVM's optimisation on, unless they are
`plumbing`. With FACTORJAX_FULL_COMPILER set, every test compiles as users do. The Makefile sets it
for those marked `precision`, and for slow ones that are not `plumbing`.
"""

import os
from pathlib import Path

import jax
import pytest

_OPTIMISED = "optimised", "precision", "slow"
_GIVEN = os.environ.get("XLA_FLAGS", "")
_CHEAP = _GIVEN + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
if "FACTORJAX_FULL_COMPILER" not in os.environ:
    # XLA reads its flags once. Subprocesses should not inherit them.
    os.environ["XLA_FLAGS"] = _CHEAP
    jax.jit(lambda x: x + 1)(1)
    os.environ["XLA_FLAGS"] = _GIVEN
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave the tests in dear.txt to `make test-all`, where they compile as quick tests do."""
    dear = set(Path(__file__).with_name("dear.txt").read_text("utf-8").splitlines())
    for item in (item for item in items if item.nodeid in dear):
        if not any(map(item.get_closest_marker, _OPTIMISED)):
            item.add_marker(pytest.mark.plumbing)
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """Empty at the start of each run, and shared by its workers and their subprocesses."""
    run = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        shared = run.parent if "PYTEST_XDIST_WORKER" in os.environ else run
        patch.setenv("FACTORJAX_CACHE", str(shared / "cache"))
        yield


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """What tests compile with plain `jax.jit` would use up the process's memory maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def compile_cheaply(request):
    marks = {mark.name for mark in request.node.iter_markers()}
    cheap = "plumbing" in marks or marks.isdisjoint(_OPTIMISED)
    jax.config.update(
        "jax_disable_most_optimizations", cheap and "FACTORJAX_FULL_COMPILER" not in os.environ
    )


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it to make the CPU take an accelerator's path from then on."""
    return lambda: monkeypatch.setenv("FACTORJAX_AS_ACCELERATOR", "1")


@pytest.fixture
def cheap_flags():
    return _CHEAP


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party data files."""
    folder = os.environ.get("FACTORJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("FACTORJAX_DATA does not name a folder with the third-party data")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA is asked to compile."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: None)()
    assert events, "JAX no longer reports its compilations by this name"
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
