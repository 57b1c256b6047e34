"""Small data sets to try things on. Each returns snapshots, time last, and their times."""

import numpy as np

__all__ = ["parabola", "pulses", "transport", "vortex_street"]


def parabola() -> tuple[np.ndarray, np.ndarray]:
    """The paper's curve (t, t^2 / 2): (2, 25). Fit it with `reference="zero"`."""
    t = np.linspace(-1.25, 0.75, 25)
    return np.stack([t, t**2 / 2]), t


def pulses() -> tuple[np.ndarray, np.ndarray]:
    """13 runs of a travelling pulse: (13, 512, 201). The last lies within the range of the rest."""
    x, t, rng = np.arange(512)[:, None] / 512, np.linspace(0, 0.7, 201), np.random.default_rng(0)
    shares = np.array([np.append(rng.permutation(12) / 11, last) for last in (0.7, 0.3, 0.6)])
    height, width, place = shares[..., None, None]
    return (0.5 + height) * np.exp(
        -0.5 * ((x - 0.14 - 0.02 * place - t) / (0.016 + 0.008 * width)) ** 2
    ), t


def transport() -> tuple[np.ndarray, np.ndarray]:
    """The paper's Gaussian pulse, crossing [0, 1] at speed 10: (1024, 500), zero reference."""
    x, t, width = np.linspace(0, 1, 1024)[:, None], 0.1 * np.arange(500) / 500, 0.01
    return np.exp(-0.5 * ((x - 0.1 - 10 * t) / width) ** 2) / (width * np.sqrt(2 * np.pi)), t


def vortex_street() -> tuple[np.ndarray, np.ndarray]:
    """The vorticity of a street that speeds up and widens: (48, 128, 240). Synthetic."""
    t = np.linspace(0, 12, 240)
    y, x = np.linspace(-1.5, 1.5, 48)[:, None, None], np.linspace(0, 8, 128)[:, None]
    travelled, offset = 0.8 * t + 0.02 * t**2, 0.3 + 0.03 * t
    vorticity = np.zeros((48, 128, len(t)))
    for number in range(-14, 10):
        side = (-1) ** number
        distance = (x - number - travelled) ** 2 + (y - side * offset) ** 2
        vorticity -= side * np.exp(-distance / (0.1 + 0.01 * x))
    return vorticity * np.tanh(x), t
