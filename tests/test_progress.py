"""The clock that a long step shows on a terminal."""

import io
import sys
import time

import pytest

from factorjax import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def shows(self, words):
        for _ in range(2000):
            if words in self.getvalue():
                return True
            time.sleep(0.005)
        return False


@pytest.fixture
def terminal(monkeypatch):
    """Call it to put one in place, because pytest sets its own between a fixture and its test."""
    monkeypatch.setattr(progress, "_DELAY", 0.01)
    monkeypatch.setattr(progress, "_TICK", 0.01)
    return lambda: monkeypatch.setattr(sys, "stderr", Terminal()) or sys.stderr


def test_the_innermost_step_is_shown_and_the_line_is_cleared_after_an_error(terminal):
    screen = terminal()
    with pytest.raises(ValueError, match="stop"), progress.clocked("Outer"):
        with progress.clocked("Inner"):
            assert screen.shows("Inner [00:")
        assert screen.shows("Outer [00:")
        raise ValueError("stop")
    assert screen.getvalue().endswith(" " * len("Outer [00:00]") + "\r")
    assert progress._Clock.running is None


def test_nothing_is_shown_for_a_quick_step_or_where_no_progress_is_wanted(terminal, monkeypatch):
    screen = terminal()
    with progress.progress_bar(False), progress.clocked("Quiet"):
        time.sleep(0.05)
    monkeypatch.setattr(progress, "_DELAY", 1000)
    assert progress.clocked("Quick")(lambda: 3)() == 3
    assert not screen.getvalue()


def test_standard_error_need_not_be_a_file(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in (None, object(), closed):
        monkeypatch.setattr(sys, "stderr", stream)
        assert progress.clocked("Reading")(lambda: 3)() == 3
