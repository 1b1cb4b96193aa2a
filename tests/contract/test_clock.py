"""Long work shows a clock while it has no bar."""

import threading

import pytest

import statsmodels_panelte as pte
from statsmodels_panelte.support import clock as module
from statsmodels_panelte.support.clock import clock
from statsmodels_panelte.support.parallel import progress


class Screen:
    """Stands in for stderr, and lets a test wait until a clock is shown."""

    def __init__(self):
        self.text, self.ticked = "", threading.Event()

    def write(self, text):
        self.text += text
        if text.endswith(" s"):
            self.ticked.set()

    def flush(self):
        pass

    def isatty(self):
        return True


@pytest.fixture
def hurried(monkeypatch):
    """Return a function that shows everything at once, on a new `Screen`."""

    def start():
        monkeypatch.delenv("TQDM_DISABLE", raising=False)
        monkeypatch.setattr(module, "QUIET_SECONDS", 0)
        monkeypatch.setattr(module, "_TICK_SECONDS", 0.001)
        monkeypatch.setattr("sys.stderr", screen := Screen())
        return screen

    return start


def test_a_slow_step_of_a_fit_shows_the_clock_and_clears_it(hurried, monkeypatch):
    model = pte.fe("y ~ d | unit", pte.simulate.imai_kim(500, 5, rng=0))
    screen, stock = hurried(), type(model)._estimator

    def slow(self, **options):
        assert screen.ticked.wait(60)
        return stock(self, **options)

    monkeypatch.setattr(type(model), "_estimator", slow)
    model.fit()
    assert screen.text.startswith("\rFitting: ")
    assert screen.text.endswith(" \r")


def test_the_clock_yields_to_a_bar_and_to_an_outer_clock(hurried):
    screen = hurried()
    with progress(3, "steps") as bar, clock("outer", 10**6), clock("inner", 10**6):
        assert not screen.ticked.wait(0.05)
        bar.close()
        assert screen.ticked.wait(60)
    assert "steps" in screen.text
    assert "outer" in screen.text
    assert "inner" not in screen.text


def test_the_clock_can_be_silenced(hurried, monkeypatch):
    screen = hurried()
    monkeypatch.setenv("TQDM_DISABLE", "1")
    with clock("work", 10**6):
        assert not screen.ticked.wait(0.05)


def test_nothing_is_drawn_in_a_log(hurried):
    screen = hurried()
    screen.isatty = lambda: False
    with clock("work", 10**6), progress(3, "steps") as bar:
        bar.update()
        assert not screen.ticked.wait(0.05)
    assert not screen.text
