"""Errors between the snapshots: `fit` against Pymanopt and POD, and with several segments."""

import itertools
import statistics
from collections.abc import Iterator

import numpy as np

import grassgeo
from bench import cases, common

NAMED = {"ostia": (2, 3, 5, 8), "combustor": (5, 10), "nls": (2,), "heat": (1,)}
PIECEWISE = ("transport", 4, 16), ("ks", 5, 4), ("kdv", 4, 4)
BLOCKS = {"ks": [4, 12], "kdv": [4], "cylinder": [4], "combustor": [5], "ostia": [3]}
GAINS = ("cylinder", 1, 1), ("ks", 10, 1), ("ostia", 3, 1), ("kdv", 4, 4), ("transport", 4, 16)


def coarse_and_noisy() -> Iterator[tuple[str, cases.Case]]:
    """Sixty snapshots of five kinds, with noise from 2 % to 100 % of the signal."""
    x, t = np.linspace(0, 1, 300)[:, None], np.linspace(0, 1, 60)
    for seed, noise in enumerate((0.1, 0.5, 0.02, 0.05, 0.2, 1.0), start=100):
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
            yield name, cases.Case(noisy, t, 29, center=True)


def compare(case: cases.Case, ranks: tuple, seeds: int) -> Iterator[dict]:
    """For each rank the held-out errors over the whole state; ours for each seed."""
    train, test = cases.split(case)
    Y, tau, Y_test, tau_test = cases.feature_space(case)
    total = np.sum((test.snapshots - train.snapshots.mean(axis=1, keepdims=True)) ** 2)
    for rank, peer in zip(ranks, common.run_peer(Y, tau, ranks)[1]):
        phase, inside = np.outer(peer["angles"], tau_test), np.array(peer["frame"]).T @ Y_test
        Z = np.cos(phase) * inside[:rank] + np.sin(phase) * inside[rank:]
        theirs, pod = (float(np.sqrt(1 - np.sum(kept**2) / total)) for kept in (Z, Y_test[:rank]))
        models = (
            grassgeo.fit(train.snapshots, train.times, rank=rank, seed=seed)
            for seed in range(seeds)
        )
        errors = np.array([model.projection_error(test.snapshots, test.times) for model in models])
        yield {"r": rank, "POD(r)": pod, "peer": theirs, "grassgeo": errors}


def real_data(results: common.Results, name: str) -> None:
    """The median of five seeds, and the ratios of the worst."""
    for row in compare(cases.CASES[name](), NAMED[name], seeds=5):
        errors = row["grassgeo"]
        worst = {f"worst / {rival}": errors.max() / row[rival] for rival in ("POD(r)", "peer")}
        results.add("real data", {"case": name} | row | {"grassgeo": np.median(errors)} | worst)


def generated_data(results: common.Results) -> None:
    """For each kind of signal, how often each side is above POD(r), and we above the peer."""
    kinds: dict[str, list[tuple]] = {}
    for name, case in coarse_and_noisy():
        for row in compare(case, (2, 4, 7), seeds=1):
            kinds.setdefault(name, []).append((row["POD(r)"], row["peer"], *row["grassgeo"]))
    for name, rows in kinds.items():
        pod, peer, ours = np.transpose(rows)
        summary = {
            "signal": name,
            "fits": len(rows),
            "peer above POD(r)": int(np.sum(peer > pod)),
            "grassgeo above POD(r)": int(np.sum(ours > (1 + 1e-9) * pod)),
            "worst / POD(r)": max(ours / pod),
            "above 1.02 x peer": int(np.sum(ours > 1.02 * peer)),
            "worst / peer": max(ours / peer),
            "geometric mean / peer": statistics.geometric_mean(ours / peer),
        }
        results.add("coarse and noisy", summary)


def gains(results: common.Results) -> None:
    """The README's table: training errors on all snapshots, beside POD."""
    for name, rank, segments in GAINS:
        with common.if_present(name):
            report = grassgeo.fit(*cases.CASES[name]()[:2], rank=rank, segments=segments).report
            errors = {"grassgeo": report.error, "POD(r)": report.pod_error}
            errors["POD((m + 1) r)"] = report.pod_bound_error
            results.add("gains", {"case": name, "r": rank, "m": segments} | errors)


def blocks(results: common.Results, name: str, ranks: list[int]) -> None:
    """Held-out errors for four splits: the median of three seeds, and POD(r)."""
    snapshots, times = cases.CASES[name]()[:2]
    index = np.arange(len(times))
    splits = {
        "every other": True,
        "every fifth block of 10": index // 10 % 5 == 2,
        "holdout=0.2": 0.2,
        "every fifth block of 25": index // 25 % 5 == 2,
    }
    for rank in ranks:
        row = {"case": name, "r": rank}
        for title, holdout in splits.items():
            if np.any(holdout):
                fits = [
                    grassgeo.fit(snapshots, times, rank=rank, holdout=holdout, seed=x)
                    for x in range(3)
                ]
                ours = np.median([model.report.holdout_error for model in fits])
                row[title] = f"{ours:.2g} ({fits[0].report.holdout_pod_error:.2g})"
        results.add("by blocks", row)


def piecewise(results: common.Results, name: str, rank: int, segments: int) -> None:
    case = cases.CASES[name]()
    options = {"rank": rank, "reference": "mean" if case.center else "zero", "holdout": True}
    single, joined = (grassgeo.fit(*case[:2], segments=m, **options).report for m in (1, segments))
    errors = {
        "one geodesic": single.holdout_error,
        "windowed POD": joined.holdout_windowed_pod_error,
        "m segments": joined.holdout_error,
    }
    results.add("segments", {"case": name, "r": rank, "m": segments} | errors)


def main() -> None:
    parser = common.arguments(__doc__)
    parser.add_argument("--only", choices=["gains", "blocks"], help="run that part alone")
    options, results = parser.parse_args(), common.Results()
    if options.only != "blocks":
        gains(results)
    for name, ranks in BLOCKS.items() if options.only != "gains" else ():
        with common.if_present(name):
            blocks(results, name, ranks)
    if not options.only:
        for name, rank, segments in PIECEWISE[: 1 if options.quick else None]:
            with common.if_present(name):
                piecewise(results, name, rank, segments)
        for name in NAMED:
            with common.if_present(name):
                real_data(results, name)
        if not options.quick:
            generated_data(results)
    results.finish(options.json)


if __name__ == "__main__":
    main()
