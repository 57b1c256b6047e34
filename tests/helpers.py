"""Data and plain NumPy references that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
T = np.linspace(2.0, 5.0, 40)


def slow(*values):
    """Values of one argument for `parametrize`, which run under `-m slow`."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def long_cases(*cases, slow=1):
    """Cases for `parametrize`. The first `slow` of them run in CI, the rest under `-m figures`."""
    return [
        pytest.param(*case, marks=pytest.mark.slow if index < slow else pytest.mark.figures)
        for index, case in enumerate(cases)
    ]


def nnx_or_skip():
    """`flax.nnx`, which uses private parts of JAX, and so may not import on the newest one."""
    return pytest.importorskip("flax.nnx", exc_type=(ImportError, AttributeError))


def waves(n=60, t=T, noise=0.01, seed=0):
    """Three travelling waves with a little noise: (n, K). Rank 2 captures the two strong ones."""
    x = 2 * np.pi * np.arange(n)[:, None] / n
    field = np.cos(x - 4 * t) + 0.5 * np.cos(2 * x + 7 * t) + 0.1 * np.cos(3 * x - 2 * t)
    return 3 + field + noise * np.random.default_rng(seed).normal(size=field.shape)


def family(count=8, seed=0, t=T):
    """Runs (count, 24, K) of a bump that drifts, with unlike heights and places; and those."""
    heights, places = np.random.default_rng(seed).uniform([0.5, 1.0], [1.5, 1.2], (count, 2)).T
    x = np.linspace(0, 6, 24)[:, None] - places[:, None, None] - 0.8 * (t - 2)
    return heights[:, None, None] * np.exp(-(x**2)), np.stack([heights, places], axis=1)


def moving_bump(height, speed, t=T, n=64):
    """One run (n, K) of a bump that leaves x = 1 at t = 2."""
    return height * np.exp(-(((np.linspace(0, 8, n)[:, None] - 1 - speed * (t - 2)) / 0.5) ** 2))


def unlike_speeds(count=8, seed=0, t=T, n=64):
    """Runs (count, n, K) of a bump with speeds from 1 to 2; and their heights and speeds."""
    heights = np.random.default_rng(seed).permutation(np.linspace(0.8, 1.2, count))
    parameters = np.stack([heights, np.linspace(1, 2, count)], axis=1)
    return np.stack([moving_bump(*row, t, n) for row in parameters]), parameters


def features(seed=0, n=8, count=30):
    """Two noisy rotations in no particular coordinates: Y (n, K) and tau."""
    rng, tau = np.random.default_rng(seed), np.linspace(0, 1, count)
    planes = [size * f(speed * tau) for size, speed in ((2, 3), (1, 9)) for f in (np.cos, np.sin)]
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0][:, :4]
    return mixing @ (np.array(planes) * (1 + 0.3 * tau)) + 0.05 * rng.normal(size=(n, count)), tau


def basis_by_hand(frame, angles, tau):
    first, second = np.split(np.asarray(frame, float), 2, axis=1)
    angles = np.asarray(angles, float)
    return first @ np.diag(np.cos(tau * angles)) + second @ np.diag(np.sin(tau * angles))


def error_by_hand(basis, Y, times):
    """The relative error, by a loop over the snapshots."""
    left = [y - basis(t) @ (basis(t).T @ y) for y, t in zip(np.asarray(Y).T, times)]
    return np.linalg.norm(left) / np.linalg.norm(Y)


def pod_error(Y, rank):
    values = np.linalg.svd(Y, compute_uv=False)
    return np.linalg.norm(values[rank:]) / np.linalg.norm(values)


def centred(Q):
    return Q - Q.mean(axis=-1, keepdims=True)


def drift(matrix):
    """max |M^T M - I|."""
    matrix = np.asarray(matrix, float)
    return np.abs(matrix.T @ matrix - np.eye(matrix.shape[1])).max()


def q_factor(matrix):
    q, r = np.linalg.qr(matrix)
    return q * np.sign(np.diag(r))


def python(*arguments, check=True, **environment):
    """Run a fresh interpreter in the repository."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True, timeout=400
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def command(arguments):
    """The exit status of `grassgeo ARGUMENTS`, run in this process to share its compilations."""
    from grassgeo._cli.commands import run

    return run(arguments)
