"""Finding clocks, against runs whose clocks are known in closed form."""

import itertools
import tracemalloc

import numpy as np
import pytest

from grassgeo._basis.alignment.runs import find_clocks
from grassgeo._basis.alignment.template import Run, RunShapes, Template
from grassgeo._basis.alignment.warping import match_in_order
from tests.helpers import T, family

X = np.linspace(0, 1, 100)
TIMES = np.linspace(0, 1, 60)


def bump(place):
    return np.exp(-(((X - place[:, None]) / 0.04) ** 2))


def front(place):
    return np.tanh((place[:, None] - X) / 0.03)


def on_a_ring(place):
    return np.exp(4 * np.cos(2 * np.pi * (X - place[:, None])))


def misfit(phases, places, degree=1):
    """The root mean square by which the places miss being one smooth function of the phase."""
    phases, places = np.concatenate(phases), np.concatenate(places)
    return np.std(np.polynomial.Chebyshev.fit(phases, places, degree)(phases) - places)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("shape", "noise"), [(bump, 0), (front, 0), (bump, 0.02)])
def test_equal_phases_are_equal_places_whatever_the_amplitude_and_background(seed, shape, noise):
    rng = np.random.default_rng(seed)
    heights, starts, speeds = rng.uniform([0.5, 0.1, 0.3], [1.5, 0.25, 0.6], (7, 3)).T
    places = [start + speed * TIMES for start, speed in zip(starts, speeds)]
    fields = [100 + X + height * shape(own) for height, own in zip(heights, places)]
    clocks = find_clocks([Run(TIMES, x + noise * rng.normal(size=x.shape)) for x in fields])
    assert misfit(clocks.phases, places, degree=3) < 0.003  # a tenth of the width
    assert all(np.all(np.diff(own) > 0) for own in clocks.phases)
    assert np.median([np.ptp(own) for own in clocks.phases]) == pytest.approx(1)


def test_fronts_that_slow_down():
    rows = np.random.default_rng(0).uniform([0.8, 0.9, 1.5], [1.2, 1.4, 2.5], (8, 3))
    places = [0.1 + speed * (1 - np.exp(-drag * TIMES)) / drag for _, speed, drag in rows]
    clocks = find_clocks([Run(TIMES, row[0] * front(own)) for row, own in zip(rows, places)])
    assert clocks.degree > 1 and misfit(clocks.phases, places, degree=8) < 0.002


@pytest.mark.parametrize(("count", "stride"), [(2, 1), (3, 1), (6, 4)])
def test_few_runs_and_coarse_steps(count, stride):
    places = [0.1 + speed * TIMES[::stride] for speed in np.linspace(0.4, 0.6, count)]
    clocks = find_clocks([Run(TIMES[::stride], bump(own)) for own in places])
    assert misfit(clocks.phases, places) < 0.003


def test_a_periodic_flow_does_not_jump_by_a_period():
    starts, frequencies = np.random.default_rng(0).uniform([0, 2], [1, 3], (6, 2)).T
    runs = [Run(TIMES, on_a_ring(x + f * TIMES)) for x, f in zip(starts, frequencies)]
    phases = np.array(find_clocks(runs).phases)
    assert np.ptp(phases[:, 0]) < 1 / np.median(frequencies)  # they start within one period
    assert np.argmax(phases[:, 0]) == np.argmax(frequencies)
    rates = np.diff(phases) / np.diff(TIMES)
    np.testing.assert_allclose(rates.T * np.median(frequencies) / frequencies, 1, atol=2e-3)


@pytest.mark.parametrize(
    "fields",
    [
        [height * bump(0.2 + 0.5 * TIMES) for height in (1, 2, 3, 4)],
        np.random.default_rng(0).normal(size=(5, 60, 100)),
        [np.full((60, 100), float(level)) for level in range(3)],
        np.zeros((3, 60, 100)),
        np.random.default_rng(0).normal(size=(3, 60, 1)),
    ],
    ids=["in step", "noise", "at rest", "zero", "one number"],
)
def test_runs_that_need_no_clocks_keep_their_times(fields):
    clocks = find_clocks([Run(TIMES, x) for x in fields])
    assert clocks.degree == 0 and np.all(np.array(clocks.phases) == TIMES)


@pytest.mark.parametrize("count", [3, 4, 8, 16])
@pytest.mark.parametrize("seed", range(3))
def test_unlike_amplitudes_are_not_taken_for_unlike_clocks(count, seed):
    assert find_clocks([Run(T, run.T) for run in family(count, seed)[0]]).degree == 0


@pytest.mark.parametrize("seed", range(4))
def test_warping_finds_the_cheapest_rising_matches(seed):
    rng = np.random.default_rng(seed)
    nodes, shapes = 0.1 * rng.normal(size=(7, 3)), 0.1 * rng.normal(size=(5, 3))
    costs = np.sum((shapes[:, None] - nodes) ** 2, axis=2)
    paths = itertools.combinations_with_replacement(range(7), 5)
    best = min(paths, key=lambda path: costs[range(5), path].sum())
    run, template = RunShapes(np.linspace(0, 1, 5), shapes), Template(np.linspace(0, 1, 7), nodes)
    assert tuple(match_in_order(run, template, np.zeros(7))) == best


@pytest.mark.figures
def test_long_runs_need_no_matrix_of_all_pairs():
    times = np.linspace(0, 1, 12_000)
    frequencies = 400, 420, 440
    runs = [Run(times, on_a_ring(f * times)[:, ::8]) for f in frequencies]
    tracemalloc.start()
    clocks = find_clocks(runs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(times) ** 2  # bytes, where that matrix takes four or eight times as many
    np.testing.assert_allclose(420 * np.ptp(clocks.phases, axis=1), frequencies, atol=0.01)
