"""What spares a user the wait: light imports, shared compilations, the cache and Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

from grassgeo import GrassgeoWarning, fit, sweep
from grassgeo._basis.fitting.search import programs
from tests.helpers import ROOT, T, python, waves


@pytest.mark.parametrize("line", ["--help", "fit --help", "info {}"])
def test_help_and_info_do_not_import_jax(tmp_path, line):
    np.save(tmp_path / "u.npy", waves())
    done = python("-X", "importtime", "-m", "grassgeo", *line.format(tmp_path / "u.npy").split())
    assert " typer." in done.stderr and "jax" not in done.stderr


@pytest.mark.slow
def test_near_counts_and_ranks_share_a_compilation():
    fit(waves(t=T, n=30), T, rank=5)
    compiled = set(programs._programs)
    errors = [
        fit(waves(30, T[:count]), T[:count], rank=r).report.error for count, r in ((37, 6), (40, 8))
    ]
    assert set(programs._programs) == compiled and max(errors) < 0.02


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_a_damaged_cache_heals(tmp_path, monkeypatch):
    np.save(tmp_path / "u.npy", waves())
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")

    def run():
        home = {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
        done = python("-m", "grassgeo", "fit", tmp_path / "u.npy", "--rank=2", "--json", **home)
        assert not done.stderr
        return done.stdout, {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*-cache")}

    report, entries = run()
    assert "jit_coarse_stage" in {path.name.split("-")[0] for path in entries}
    assert run() == (report, entries)
    for path in entries:
        path.write_bytes(path.read_bytes()[:100])
    assert run()[0] == report and all(path.stat().st_size > 100 for path in entries)


@pytest.fixture
def ctrl_c():
    """A process that a script starts in the background ignores it, and so do its children."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.slow
def test_an_interrupted_search_stops_and_leaves_the_library_usable(monkeypatch, ctrl_c):
    steps, after_a_step = [], programs._after_some_steps

    def interrupt(*arguments):
        steps.append(after_a_step(*arguments))
        if len(steps) == 20:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return steps[-1]

    monkeypatch.setattr(programs, "_LONG_STEP", 0)
    monkeypatch.setattr(programs, "_after_some_steps", interrupt)
    endless = {"solver": "adam", "init": "random", "grad_tol": 0, "stall_tol": 0}
    with pytest.raises(KeyboardInterrupt):
        fit(waves(), T, rank=2, max_steps=10**5, **endless)
    for thread in threading.enumerate():
        if thread.name.startswith("grassgeo"):
            thread.join()
    assert steps[-1] and fit(waves(), T, rank=2).report.error < 0.1


@pytest.mark.slow
def test_a_batch_calls_the_host_once_in_ten_steps(monkeypatch):
    calls = []
    monkeypatch.setattr(programs, "_LONG_STEP", 0)
    monkeypatch.setattr(programs, "_after_some_steps", lambda *x: np.bool_(calls.append(x)))
    endless = {"solver": "adam", "init": "random", "grad_tol": 0, "stall_tol": 0}
    with jax.default_device(jax.devices()[0]), pytest.warns(GrassgeoWarning, match="out of steps"):
        sweep(waves(), T, ranks=[2], seeds=range(4), max_steps=64, **endless)
    assert len(calls) == 6


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_takes_ctrl_c(tmp_path, ctrl_c):
    import pty
    import termios

    np.save(tmp_path / "u.npy", waves())
    endless = "--solver adam --init random --grad-tol 0 --stall-tol 0 --max-steps 1000000000"
    line = ["fit", tmp_path / "u.npy", "--rank=2", "-o", tmp_path / "m.npz", *endless.split()]
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with subprocess.Popen(
        [sys.executable, "-m", "grassgeo", *line], cwd=ROOT, stderr=terminal
    ) as child:
        os.close(terminal)
        try:
            shown = b""
            while shown.count(b"fitting, searching") < 10:  # redrawn for some seconds
                shown += os.read(screen, 1000)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130 and not (tmp_path / "m.npz").exists()
        finally:
            child.kill()
            os.close(screen)


def test_a_large_fit_needs_no_cpu_backend_for_its_progress(monkeypatch):
    def local_devices(*arguments, backend=None, real=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")  # as under JAX_PLATFORMS=cuda
        return real(*arguments)

    monkeypatch.setattr(programs, "_LONG_STEP", 0)
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(jax, "pure_callback", None)
    assert fit(waves(), T, rank=2).report.error < 0.1
