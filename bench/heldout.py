"""Errors between the snapshots: `fit` against Pymanopt and POD, and chains of geodesics."""

import itertools
from collections.abc import Iterator

import numpy as np

import grassgeo
from bench import cases, common

NAMED = {"ostia": (2, 3, 5, 8), "combustor": (5, 10), "nls": (2,), "heat": (1,)}
CHAINS = ("transport", 4, 16), ("ks", 5, 4), ("kdv", 4, 4)
CHAIN = """
import json, time, warnings, grassgeo
from bench import cases
train, test = cases.split("{name}")
options = dict(rank={rank}, reference="mean" if train.center else "zero")
started = time.perf_counter()
model = grassgeo.fit(train.snapshots, train.times, segments={segments}, **options)
seconds = time.perf_counter() - started
whole = cases.CASES["{name}"]()
single = grassgeo.fit(whole.snapshots, whole.times, holdout=True, **options).report
options |= dict(segments={segments}, holdout=True, max_steps=0)  # POD needs no search
warnings.simplefilter("ignore")
rivals = grassgeo.fit(whole.snapshots, whole.times, **options).report
print(json.dumps({{
    "one geodesic": single.holdout_error,
    "windowed POD": rivals.holdout_windowed_pod_error,
    "chain": model.projection_error(test.snapshots, test.times),
    "s, with compilation": seconds,
}}))
"""


def coarse_and_noisy() -> Iterator[tuple[str, cases.Case]]:
    """Sixty snapshots of five kinds, with noise at 10 % and 50 % of the signal."""
    x, t = np.linspace(0, 1, 300)[:, None], np.linspace(0, 1, 60)
    for seed, noise in enumerate((0.1, 0.5), start=100):
        rng = np.random.default_rng(seed)
        shapes, white = rng.normal(size=(300, 20)) * 0.8 ** np.arange(20), rng.normal(size=(20, 60))
        red = np.array(list(itertools.accumulate(white.T, lambda old, new: 0.8 * old + 0.6 * new)))
        signals = {
            "waves": sum(
                np.cos(2 * np.pi * k * x - rng.uniform(5, 45) * t) / k for k in range(1, 6)
            ),
            "pulse": np.exp(-(((x - 0.2 - 0.6 * t) / 0.08) ** 2)),
            "fixed modes": shapes[:, :3] @ np.cumsum(white[:3], axis=1),
            "red noise": shapes @ red.T,
            "white noise": shapes @ white,
        }
        for name, signal in signals.items():
            noisy = signal + noise * signal.std() * rng.normal(size=signal.shape)
            yield f"{name} + {noise:.0%}", cases.Case(noisy, t, 29, center=True)


def compare(results: common.Results, table: str, name: str, case: cases.Case, ranks: tuple) -> None:
    """The held-out error of each side, over the whole state."""
    train, test = cases.split(case)
    Y, tau, Y_test, tau_test = cases.feature_space(case)
    total = np.sum((test.snapshots - train.snapshots.mean(axis=1, keepdims=True)) ** 2)
    for rank, peer in zip(ranks, common.run_peer(Y, tau, ranks)[1]):
        phase, inside = np.outer(peer["angles"], tau_test), np.array(peer["frame"]).T @ Y_test
        Z = np.cos(phase) * inside[:rank] + np.sin(phase) * inside[rank:]
        theirs, pod = (float(np.sqrt(1 - np.sum(kept**2) / total)) for kept in (Z, Y_test[:rank]))
        model = grassgeo.fit(train.snapshots, train.times, rank=rank)
        error = model.projection_error(test.snapshots, test.times)
        row = {"case": name, "r": rank, "POD(r)": pod, "peer": theirs, "grassgeo": error}
        results.add(table, row | {"/ POD(r)": error / pod, "/ peer": error / theirs})


def main() -> None:
    options = common.arguments(__doc__).parse_args()
    results = common.Results()
    for name, rank, segments in CHAINS[: 1 if options.quick else None]:
        try:
            cases.CASES[name]()
        except FileNotFoundError:
            print(f"skipped {name}: its data is absent")
            continue
        row = common.child("-c", CHAIN.format(name=name, rank=rank, segments=segments))[1]
        results.add("chains", {"case": name, "r": rank, "m": segments} | row)
    for name, ranks in NAMED.items():
        try:
            compare(results, "real data", name, cases.CASES[name](), ranks)
        except FileNotFoundError:
            print(f"skipped {name}: its data is absent")
    for name, case in [] if options.quick else coarse_and_noisy():
        compare(results, "coarse and noisy", name, case, (2, 4))
    results.finish(options.json)


if __name__ == "__main__":
    main()
