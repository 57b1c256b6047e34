"""The line that shows what a long call is doing."""

import io
import sys
import time

import pytest

from grassgeo import fit, fit_dynamics
from grassgeo._host import progress
from tests.helpers import T, unlike_speeds


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 0)


def test_stages_are_named_while_they_last_and_then_erased(monkeypatch, at_once):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with pytest.raises(KeyError), progress.stage("outer"):
        blocks = progress.progress("abc", "inner")
        assert next(blocks) + next(blocks) == "ab"
        assert screen.getvalue().endswith("00:00 outer, inner 1/3")
        raise KeyError
    assert not screen.getvalue().split("\r")[-2].strip()
    with progress.stage("next"):
        del blocks  # which closes that stage only now
        assert next(progress.progress("a", "step")) and "next, step 0/1" in screen.getvalue()


def test_a_log_file_and_a_short_call_get_nothing(monkeypatch):
    for stream, seconds in (Terminal(), 0), (io.StringIO(), 1.3):
        monkeypatch.setattr(sys, "stderr", stream)
        with progress.stage("work") as show:
            time.sleep(seconds)
            show("more")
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
