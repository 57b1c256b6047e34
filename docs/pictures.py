"""Draw the manual's pictures: python -m docs.pictures [NAME ...]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import grassgeo
from bench import equations, families, rivals
from grassgeo import examples, plot


def side_by_side(fields: dict[str, np.ndarray], size: tuple[float, float]) -> Figure:
    """Images on one scale, that of the first."""
    figure, limit = (
        Figure(size, layout="constrained"),
        np.nanmax(np.abs(next(iter(fields.values())))),
    )
    for ax, (title, field) in zip(figure.subplots(1, len(fields)), fields.items()):
        ax.imshow(field, "RdBu_r", vmin=-limit, vmax=limit, origin="lower")
        ax.set(title=title, xticks=[], yticks=[], facecolor="0.7")
    return figure


def unseen_run() -> Figure:
    runs = families.speeds()
    t = runs.times
    x = np.linspace(0, 1, runs.train.shape[1])
    basis = grassgeo.fit_runs(runs.train, t, rank=6)
    rom = grassgeo.fit_dynamics(basis, runs.train, t, parameters=runs.train_parameters)
    truth = runs.test[0]
    own = runs.test_parameters[0]
    predictions = {
        "grassgeo, 7 coordinates": rom.predict(truth[:, 0], t, parameters=own),
        "interpolated POD, 60 coordinates": rivals.interpolation(runs)[0](truth[:, 0], own),
    }
    figure = Figure((10, 4.4), layout="constrained")
    above, below = figure.subplots(2, 3, height_ratios=[3, 2], sharex=True, sharey="row")
    for run in runs.train:
        (line,) = above[0].plot(x[run.argmax(axis=0)], t, linewidth=1)
        below[0].plot(x, run[:, -1], color=line.get_color(), linewidth=1)
    above[0].set(title="12 training runs:\npulses of unlike speed", ylabel="time")
    below[0].set(xlabel="x", ylabel="at the last time")
    for (name, fields), upper, lower in zip(predictions.items(), above[1:], below[1:]):
        error = np.linalg.norm(fields - truth) / np.linalg.norm(truth.T - basis.reference)
        upper.pcolormesh(x, t, fields.T, cmap="RdBu_r", vmin=-1.2, vmax=1.2)
        upper.set_title(f"A new speed: {100 * error:.2g} % error\n{name}")
        lower.plot(x, truth[:, -1], "0.75", linewidth=5, label="truth")
        lower.plot(x, fields[:, -1], "C3", label="predicted")
        lower.set_xlabel("x")
        lower.legend(loc="upper left")
    return figure


def travelling_points() -> Figure:
    flame = equations.kernel()
    basis = grassgeo.fit_runs(flame.train, flame.times, rank=6)
    rom = grassgeo.galerkin(basis, flame.rhs)
    system = rom.hyper_reduce(flame.train, flame.times, flame.train_args)._system
    run, figure = flame.test[0], Figure((10, 2.8), layout="constrained")
    phases = basis.compress(run, flame.times)[-1] / np.ptp(flame.times)
    for ax, index in zip(figure.subplots(1, 4), (2, 25, 50, 75)):
        entries = system.projected.entries[
            np.searchsorted(system.segments.knots[1:-1], phases[index])
        ]
        ax.imshow(run[..., index].T, "Oranges", vmin=0, vmax=1.6, origin="lower")
        ax.plot(*np.unravel_index(entries, run.shape[:2]), "k.", markersize=3)
        ax.set(title=f"t = {flame.times[index]:g}", xticks=[], yticks=[])
    figure.suptitle(f"The {len(entries)} of {run[..., 0].size:,} cells at which rhs is evaluated")
    return figure


def turning_mode() -> Figure:
    vorticity, t = examples.vortex_street()
    figure = Figure((10, 1.9), layout="constrained")
    plot.mode(grassgeo.fit(vorticity, t, rank=1), vorticity, t, at=[5.0, 5.6], ax=figure.subplots())
    return figure


def turning_column() -> Figure:
    figure = Figure((8.5, 3.4), layout="constrained")
    plane, field = figure.subplots(1, 2, width_ratios=[1, 1.6])
    x = np.linspace(0, 2 * np.pi, 200)
    angle = 2.2
    circle = np.linspace(0, 2 * np.pi, 200)
    plane.plot(np.cos(circle), np.sin(circle), "0.85")
    arc = np.linspace(0, angle, 50)
    plane.plot(0.3 * np.cos(arc), 0.3 * np.sin(arc), "k", linewidth=0.8)
    plane.text(0.27, 0.25, r"$\theta$")
    for tau, color in (0, "C0"), (0.5, "C4"), (1, "C3"):
        tip = np.array([np.cos(tau * angle), np.sin(tau * angle)])
        plane.annotate("", tip, (0, 0), arrowprops={"arrowstyle": "->", "color": color, "lw": 2})
        plane.text(
            *(1.08 * tip), rf"$\tau = {tau:g}$", color=color, ha="left" if tip[0] > 0 else "right"
        )
        field.plot(x, tip[0] * np.cos(x) + tip[1] * np.sin(x), color, label=rf"$\tau = {tau:g}$")
    plane.set(aspect="equal", xlim=(-1.4, 1.6), ylim=(-1.15, 1.3), xticks=[], yticks=[])
    plane.set(xlabel="along $v_1$", ylabel="along $v_2$", title="A column turns in its plane")
    field.set(
        xlabel="$x$", yticks=[], title=r"The same column, for $v_1 = \cos x$ and $v_2 = \sin x$"
    )
    field.legend(loc="lower left")
    return figure


def segments_joining() -> Figure:
    """With r = 1 and three cells, a basis is a point on a sphere."""
    t = np.linspace(0, 1, 60)
    longitude = 2.2 * (t - 0.5)
    latitude = 0.45 * np.sin(7 * t)
    directions = np.cos(latitude) * np.array(
        [np.cos(longitude), np.sin(longitude), np.tan(latitude)]
    )
    figure = Figure((8, 3.9), layout="constrained")
    circle = np.linspace(0, 2 * np.pi, 200)
    for ax, segments in zip(figure.subplots(1, 2), (1, 5)):
        model = grassgeo.fit(directions, t, rank=1, reference="zero", segments=segments)
        sign = np.sign(model.basis(0.5)[0, 0])
        path, joints = (
            sign * np.hstack([model.basis(time) for time in np.linspace(0, 1, count)])
            for count in (201, segments + 1)
        )
        ax.fill(np.cos(circle), np.sin(circle), "0.94")
        ax.plot(*directions[1:], "k.", markersize=3, label="snapshots")
        ax.plot(*path[1:], "C3", label="the basis")
        ax.plot(*joints[1:], "C3o", label="joints")
        ax.set(aspect="equal", title=f"segments={segments}: error {model.report.error:.2f}")
        ax.axis("off")
    ax.legend(loc="upper right")
    return figure


def gaps() -> Figure:
    (vorticity, t), rng = examples.vortex_street(), np.random.default_rng(0)
    vorticity, t = vorticity[::2, ::2, ::2], t[::2]
    y, x = np.indices(vorticity.shape[:2])[..., None, None]
    clouds = np.hypot(y - 24 * rng.random((len(t), 6)), x - 64 * rng.random((len(t), 6))) < 6
    measured = vorticity + 0.03 * rng.normal(size=vorticity.shape)
    measured[clouds.any(axis=-1)] = np.nan
    filled = grassgeo.fit(measured, t, rank=6, gaps="fill").project(measured, t, gaps="fill")
    frames = {"measured": measured, "filled, at rank 6": filled, "truth": vorticity}
    return side_by_side({key: x[..., 60] for key, x in frames.items()}, (10, 1.7))


def overfitting() -> Figure:
    figure, tau, seen = (
        Figure((9, 3), layout="constrained"),
        np.linspace(0, 1, 400),
        np.arange(7) / 6,
    )
    left, right = figure.subplots(1, 2)
    left.plot(tau, np.cos(1.2 * tau), "C3", label="angle 1.2")
    left.plot(tau, np.cos((1.2 + 12 * np.pi) * tau), "C0", linewidth=0.8, label="angle 1.2 + 12 pi")
    left.plot(seen, np.cos(1.2 * seen), "ko", label="snapshots")
    left.set(xlabel="tau", ylabel="cos(tau theta)", title="Two angles fit the same snapshots")
    left.legend(loc="lower left", framealpha=1)
    noise = np.random.default_rng(0).normal(size=(60, 3)) @ np.random.default_rng(1).normal(
        size=(3, 60)
    )
    noise += np.random.default_rng(2).normal(size=noise.shape)
    report = grassgeo.fit(noise, rank=3, holdout=True, noise_guard=False).report
    turning, still = (
        [report.error, report.holdout_error],
        [report.pod_error, report.holdout_pod_error],
    )
    right.plot(["fitted snapshots", "held-out snapshots"], turning, "C3o-", label="turning basis")
    right.plot(still, "C0s-", label="POD")
    right.set(ylabel="relative error", title="On noise, the gain does not hold", xmargin=0.3)
    right.legend()
    return figure


if __name__ == "__main__":
    every = (
        unseen_run,
        travelling_points,
        turning_column,
        turning_mode,
        segments_joining,
        gaps,
        overfitting,
    )
    for draw in [draw for draw in every if draw.__name__ in sys.argv or len(sys.argv) == 1]:
        draw().savefig(Path(__file__).with_name(draw.__name__.replace("_", "-") + ".png"), dpi=90)
