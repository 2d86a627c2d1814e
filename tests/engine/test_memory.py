"""The retry after a device has run out of memory."""

import math
from types import SimpleNamespace

import jax
import pytest

from factorjax.engine.executable import Footprint
from factorjax.engine.memory import Budget, Size

MESSAGE = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 12 bytes."


def run(error, when, room, memory=math.inf):
    """Return the size that runs, of a program that needs a byte a lane and cannot be cut finer."""

    def built(size):
        def checked(stage, result):
            if stage == when and size.lanes > room:
                raise error
            return result

        return SimpleNamespace(
            footprint=lambda: checked("compiling", Footprint(0, size.lanes)),
            call=lambda: checked("running", size),
        )

    return Budget(memory).run("key", Size(64), built, lambda code: code.call())


@pytest.mark.parametrize("memory", [math.inf, 100])
@pytest.mark.parametrize("when", ["compiling", "running"])
@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_each_form_of_the_error_is_met_with_a_smaller_program(kind, when, memory):
    assert run(kind(MESSAGE), when, 10, memory) == Size(8)
    with pytest.raises(MemoryError, match="however finely"):
        run(kind(MESSAGE), when, 0, memory)
    with pytest.raises(kind, match="Another fault"):
        run(kind("Another fault"), when, 10, memory)
