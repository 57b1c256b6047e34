"""Families of runs on one time window. Needs NumPy only.

Each function gives a `Family`: training runs, and test runs at parameters inside their range.
"""

from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    train: np.ndarray  # (runs, N, K)
    test: np.ndarray  # (runs, N, K)
    times: np.ndarray  # (K,)
    train_parameters: np.ndarray  # (runs, P)
    test_parameters: np.ndarray  # (runs, P)


def _family(simulate, times, low, high, train, test=5, seed=0) -> Family:
    """Training parameters from a Latin hypercube, test ones from the middle 70 % of each range."""
    rng, low, high = np.random.default_rng(seed), np.array(low), np.array(high)
    cube = np.stack([rng.permutation(train) / (train - 1) for _ in low], axis=1)
    inner = rng.uniform(0.15, 0.85, (test, len(low)))
    known, unknown = (low + (high - low) * unit for unit in (cube, inner))
    return Family(simulate(known), simulate(unknown), times, known, unknown)


def _march(slope, state, times, substeps):
    """Classical Runge-Kutta; `state` is (runs, N)."""
    states, h = [state], (times[1] - times[0]) / substeps
    for _ in times[1:]:
        for _ in range(substeps):
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + h * k3))
        states.append(state)
    return np.stack(states, axis=-1)


def _spectral(size, length):
    ik = 2j * np.pi * np.fft.rfftfreq(size, length / size)
    return lambda u, order=1: np.fft.irfft(ik**order * np.fft.rfft(u), size)


def pulse(seed=0) -> Family:
    """Linear advection, u_t = -u_x, of pulses of unlike height, width and place."""
    x, t = np.arange(512) / 512, np.linspace(0, 0.7, 201)

    def simulate(p):
        height, width, place = p.T[..., None, None]
        return height * np.exp(-0.5 * ((x[:, None] - place - t) / width) ** 2)

    return _family(simulate, t, [0.5, 0.016, 0.14], [1.5, 0.024, 0.16], 12, seed=seed)


def _burgers_slope(u):
    """u_t = -u u_x + 0.002 u_xx on 512 periodic points of [0, 1)."""
    d = _spectral(512, 1.0)
    return -d(u * u) / 2 + 0.002 * d(u, 2)


def burgers(seed=0) -> Family:
    """A hump on a stream that steepens into a front. Taller humps run ahead."""
    x, t = np.arange(512) / 512, np.linspace(0, 0.6, 201)

    def simulate(p):
        height, width = p.T[..., None]
        return _march(_burgers_slope, 1 + height * np.exp(-0.5 * ((x - 0.2) / width) ** 2), t, 12)

    return _family(simulate, t, [0.5, 0.035], [0.7, 0.045], 12, seed=seed)


def ripple(seed=0) -> Family:
    """A drop in a 2-D pond of linear shallow water; the state is height and two velocities."""
    n, t = 48, np.linspace(0, 0.45, 121)
    x = np.arange(n) / n
    k = 2 * np.pi * np.stack(np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * 2, indexing="ij"))[..., None]
    size = np.hypot(*k)

    def simulate(p):
        runs = []
        for height, width, across, along in p:
            drop = height * np.exp(-((x[:, None] - across) ** 2 + (x - along) ** 2) / 2 / width**2)
            h = np.fft.fft2(drop)[..., None]
            flow = -1j * k / np.maximum(size, 1e-9) * np.sin(size * t) * h
            state = np.concatenate([(h * np.cos(size * t))[None], flow])
            runs.append(np.fft.ifft2(state, axes=(1, 2)).real.reshape(-1, len(t)))
        return np.stack(runs)

    return _family(simulate, t, [0.5, 0.028, 0.49, 0.49], [1.5, 0.036, 0.51, 0.51], 16, seed=seed)


def inflow(seed=0) -> Family:
    """Inviscid Burgers with an inflow and a source. Every run starts from the same state."""
    return _inflow(seed, 4.25, 4.75, 16)


def _inflow(seed, slowest, fastest, runs) -> Family:
    x, t = (np.arange(256) + 0.5) * 100 / 256, np.linspace(0, 30, 151)

    def simulate(p):
        speed, growth = p.T[..., None]

        def slope(u):
            flux = np.concatenate([speed, u], axis=-1) ** 2 / 2
            return -np.diff(flux) / (x[1] - x[0]) + 0.02 * np.exp(growth * x)

        return _march(slope, np.ones((len(p), len(x))), t, 8)

    return _family(simulate, t, [slowest, 0.015], [fastest, 0.03], runs, seed=seed)


def speeds(seed=0) -> Family:
    """Pulses of unlike height and width, the fastest nearly twice as fast as the slowest."""
    x, t = np.arange(512) / 512, np.linspace(0, 0.55, 151)

    def simulate(p):
        height, width, speed = p.T[..., None, None]
        return height * np.exp(-0.5 * ((x[:, None] - 0.12 - speed * t) / width) ** 2)

    return _family(simulate, t, [0.8, 0.016, 0.7], [1.2, 0.022, 1.3], 12, seed=seed)


def places(seed=0) -> Family:
    """Pulses of one speed that start many widths apart. The first state tells all."""
    x, t = np.arange(512) / 512, np.linspace(0, 0.5, 151)

    def simulate(p):
        height, width, place = p.T[..., None, None]
        return height * np.exp(-0.5 * ((x[:, None] - place - t) / width) ** 2)

    return _family(simulate, t, [0.5, 0.016, 0.1], [1.5, 0.024, 0.35], 12, seed=seed)


def shocks(seed=0) -> Family:
    """`inflow` over four times the range of speeds, from fewer runs."""
    return _inflow(seed, 3.5, 5.5, 12)


def rings(seed=0) -> Family:
    """A drop on a 2-D membrane, with unlike wave speeds. No shift in space aligns these."""
    n, t = 48, np.linspace(0, 0.36, 101)
    x, k = np.arange(n) / n, 2 * np.pi * np.fft.fftfreq(n, 1 / n)
    size = np.hypot(k[:, None], k)[..., None]

    def run(height, width, speed):
        drop = height * np.exp(-((x[:, None] - 0.5) ** 2 + (x - 0.5) ** 2) / 2 / width**2)
        state = np.fft.fft2(drop)[..., None] * np.cos(size * speed * t)
        return np.fft.ifft2(state, axes=(0, 1)).real.reshape(-1, len(t))

    def simulate(p):
        return np.stack([run(*row) for row in p])

    return _family(simulate, t, [0.8, 0.02, 0.7], [1.2, 0.026, 1.3], 12, seed=seed)


def laps(seed=0) -> Family:
    """A periodic flow: a pulse that laps a ring about three times, at any phase and frequency."""
    x = 2 * np.pi * np.arange(128)[:, None] / 128
    t = np.linspace(0, 3, 181)

    def simulate(p):
        height, phase, frequency = p.T[..., None, None]
        return height * np.exp(12 * (np.cos(x - phase - 2 * np.pi * frequency * t) - 1))

    return _family(simulate, t, [0.8, 0, 0.8], [1.2, 2 * np.pi, 1.2], 12, seed=seed)


def two_speeds(seed=0) -> Family:
    """Two pulses with independent speeds, which no single clock can align."""
    x = np.arange(512)[:, None] / 256
    t = np.linspace(0, 0.55, 151)

    def simulate(p):
        speeds = p.T[..., None, None]
        return sum(
            np.exp(-0.5 * ((x - start - speed * t) / 0.03) ** 2)
            for start, speed in zip((0.12, 1.12), speeds)
        )

    return _family(simulate, t, [0.7, 0.7], [1.3, 1.3], 12, seed=seed)


def slowing(seed=0) -> Family:
    """A front that slows down under drag, and so comes to rest at a place of its own."""
    x = np.arange(256)[:, None] / 256
    t = np.linspace(0, 1, 121)

    def simulate(p):
        height, speed, drag = p.T[..., None, None]
        return height * np.tanh((0.1 + speed * (1 - np.exp(-drag * t)) / drag - x) / 0.015)

    return _family(simulate, t, [0.8, 0.9, 1.5], [1.2, 1.4, 2.5], 14, seed=seed)


def untimed(seed=0) -> Family:
    """Five travelling waves with any sizes and phases, so that the runs share no timing."""
    x, t = 2 * np.pi * np.arange(128)[:, None] / 128, np.linspace(0, 4, 101)

    def simulate(p):
        sizes, phases = p.T.reshape(2, 5, -1, 1, 1)
        return sum(
            sizes[k] / 2**k * np.cos((k + 1) * (x - k * t - t) + phases[k]) for k in range(5)
        )

    return _family(simulate, t, [0.2] * 5 + [0] * 5, [1] * 5 + [2 * np.pi] * 5, 16, seed=seed)


FAMILIES = {family.__name__: family for family in (pulse, burgers, ripple, inflow)}
OUT_OF_STEP = {
    family.__name__: family for family in (speeds, places, shocks, rings, laps, slowing, two_speeds)
}
