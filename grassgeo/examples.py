"""Small synthetic data sets. Each function returns snapshots, with time last, and their times."""

import numpy as np

__all__ = ["parabola", "pulses", "transport", "vortex_street"]


def parabola() -> tuple[np.ndarray, np.ndarray]:
    """The paper's curve (t, t^2 / 2), of shape (2, 25). Fit it with `reference="zero"`."""
    t = np.linspace(-1.25, 0.75, 25)
    return np.stack([t, t**2 / 2]), t


def pulses() -> tuple[np.ndarray, np.ndarray]:
    """13 runs of a Gaussian pulse that travels at speed 1, of shape (13, 512, 201).

    Each run has its own height, width and starting position:

        u(x, t) = height * exp(-((x - start - t) / width)^2 / 2).

    Those of the first 12 runs form a Latin hypercube. The last run lies within their range, so it
    can test a prediction.
    """
    x = np.arange(512)[:, None] / 512
    t = np.linspace(0, 0.7, 201)
    rng = np.random.default_rng(0)

    def levels(last: float) -> np.ndarray:
        """(13, 1, 1): 12 evenly spaced values from 0 to 1 in random order, and then `last`."""
        return np.append(rng.permutation(12) / 11, last)[:, None, None]

    height = 0.5 + levels(0.7)
    width = 0.016 + 0.008 * levels(0.3)
    offset = 0.02 * levels(0.6)  # start = 0.14 + offset
    distance = x - 0.14 - offset - t
    return height * np.exp(-0.5 * (distance / width) ** 2), t


def transport() -> tuple[np.ndarray, np.ndarray]:
    """The paper's Gaussian pulse, which crosses [0, 1] at speed 10, of shape (1024, 500).

    It is the density of a normal distribution with mean 0.1 + 10 t and standard deviation 0.01.
    Fit it with `reference="zero"`.
    """
    x = np.linspace(0, 1, 1024)[:, None]
    t = 0.1 * np.arange(500) / 500
    width = 0.01
    distance = x - 0.1 - 10 * t
    return np.exp(-0.5 * (distance / width) ** 2) / (width * np.sqrt(2 * np.pi)), t


def vortex_street() -> tuple[np.ndarray, np.ndarray]:
    """The vorticity of a vortex street that speeds up and widens, of shape (48, 128, 240).

    The axes are y, x and time. No flow is solved: these are two rows of Gaussian vortices of
    opposite sign, which fade in at x = 0 and grow downstream.
    """
    t = np.linspace(0, 12, 240)
    y = np.linspace(-1.5, 1.5, 48)[:, None, None]
    x = np.linspace(0, 8, 128)[:, None]
    travelled = 0.8 * t + 0.02 * t**2
    half_width = 0.3 + 0.03 * t
    vorticity = np.zeros((48, 128, len(t)))
    for start in range(-14, 10):  # the x of each vortex at t = 0
        side = (-1) ** start
        squared_distance = (x - start - travelled) ** 2 + (y - side * half_width) ** 2
        vorticity -= side * np.exp(-squared_distance / (0.1 + 0.01 * x))
    return vorticity * np.tanh(x), t
