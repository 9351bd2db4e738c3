"""Signs of life. These wait for the drawing thread, and time nothing."""

import queue
import sys
import types

import pytest
from support import EXAMPLES

import bayes_psem as bp
from bayes_psem import progress
from bayes_psem.assess.independence import msep


class Recorder:
    pause = 0.001

    def __init__(self):
        self.drawn, self.closed = queue.Queue(), False

    def draw(self, lines):
        self.drawn.put(lines)

    def close(self):
        self.closed = True

    def until(self, text):
        while text not in (shown := "\n".join(self.drawn.get(timeout=60))):
            pass
        return shown


@pytest.fixture
def screen(monkeypatch):
    found = Recorder()
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(progress, "_BRIEF", 0)
    monkeypatch.setattr(progress, "_screen", lambda: lambda: found)
    return found


def meadow():
    return bp.Model((EXAMPLES / "meadow.txt").read_text(), EXAMPLES / "meadow.csv")


def test_a_slow_test_says_how_far_it_is_and_can_be_interrupted(monkeypatch, screen):
    model, test_way, seen = meadow(), msep._test_way, []

    def interrupted(*arguments):
        seen.append(screen.until(f"] {len(seen)} of "))
        if len(seen) == 2:
            raise KeyboardInterrupt
        return test_way(*arguments)

    monkeypatch.setattr(msep, "_test_way", interrupted)
    screen.closed = False
    with pytest.raises(KeyboardInterrupt):
        model.msep()
    assert seen[1].startswith("msep()") and "\n  testing claims  [#" in seen[1] and screen.closed
    monkeypatch.setattr(msep, "_test_way", test_way)
    assert model.msep().p == meadow().msep().p


def test_progressbar_false_draws_nothing(monkeypatch):
    fit = meadow().fit()
    monkeypatch.setattr(progress, "_screen", lambda: pytest.fail("a screen was asked for"))
    assert isinstance(fit.bootstrap(3, random_seed=1, workers=1, progressbar=False), bp.Fit)


def test_a_title_stays_text_and_steps_are_counted(screen):
    with progress.call("[bold]\x1b[2J"), progress.task("search"):
        progress.step()
        shown = screen.until("search  step 1")
    assert "[bold]" in shown and "\x1b" not in shown


def test_the_screen_suits_where_python_runs(monkeypatch):
    monkeypatch.delenv(progress.SWITCH, raising=False)
    assert progress._screen() is None
    monkeypatch.setenv(progress.SWITCH, "1")
    assert progress._screen() is progress._Log
    monkeypatch.setattr(sys, "stderr", types.SimpleNamespace(closed=False, isatty=lambda: True))
    assert progress._screen() is progress._Terminal
    shell = types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    monkeypatch.setitem(sys.modules, "IPython.display", shell)
    assert progress._screen() is progress._Notebook
    monkeypatch.setenv(progress.SWITCH, "0")
    assert progress._screen() is None
