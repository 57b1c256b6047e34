"""The line that shows what a long call is doing."""

import io
import sys
import threading
import time

import pytest

from grassgeo import fit, fit_dynamics
from grassgeo._host import progress
from tests.helpers import T, unlike_speeds


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        while text not in self.getvalue():
            time.sleep(0.005)


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0.002)
    monkeypatch.setattr(progress, "_INTERVAL", 0.002)


def test_stages_are_named_while_they_last_and_then_erased(monkeypatch, at_once):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with pytest.raises(KeyError), progress.stage("outer"):
        blocks = progress.progress("abc", "inner")
        assert next(blocks) + next(blocks) == "ab"
        screen.wait_for("outer: 00:00, inner: 00:00 1/3")
        raise KeyError
    assert not screen.getvalue().split("\r")[-2].strip()
    assert "grassgeo-progress" not in [thread.name for thread in threading.enumerate()]


def test_a_log_file_and_a_short_call_get_nothing(monkeypatch):
    for stream, seconds in (Terminal(), 0), (io.StringIO(), 1.3):
        monkeypatch.setattr(sys, "stderr", stream)
        with progress.stage("work"):
            time.sleep(seconds)
        assert not stream.getvalue()


@pytest.mark.slow
def test_every_part_of_a_prediction_has_a_name(monkeypatch, at_once):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setenv("COLUMNS", "200")
    runs, parameters = unlike_speeds()
    basis = fit(runs, T, run_axis=0, rank=3, segments="auto", align=True)
    fit_dynamics(basis, runs, T, parameters=parameters)
    for name in "aligning", "choosing segments", "searching", "validating":
        assert name in screen.getvalue()


@pytest.mark.slow
def test_a_notebook_shows_it():
    import nbclient
    import nbformat

    code = """
import jax, grassgeo
jax.config.update("jax_enable_compilation_cache", False)
model = grassgeo.fit(*grassgeo.examples.transport(), rank=4)
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    (cell,) = nbclient.NotebookClient(notebook).execute().cells
    assert "compiling" in "".join(output.text for output in cell.outputs)
