"""The time of a piecewise fit against its number of segments."""

import numpy as np

import grassgeo
from bench import common


def main() -> None:
    options = common.arguments(__doc__).parse_args()
    results = common.Results()
    for segments in (50,) if options.quick else (50, 150, 500):
        # A pulse that goes round for ever, with twenty snapshots for each segment.
        t = np.arange(20 * segments) / 1000
        pulse = np.exp(-((((np.arange(128)[:, None] / 128 - t) % 1 - 0.5) / 0.03) ** 2))
        cold, *later = (
            common.timed(grassgeo.fit, pulse, t, rank=4, segments=segments)[0] for _ in range(3)
        )
        warm = min(later)
        results.add("growth", {"segments": segments, "warm s": warm, "compile s": cold - warm})
    results.finish(options.json)


if __name__ == "__main__":
    main()
