"""The automatic fit's speed and memory, in float32.

Usage: python -m benchmarks.penalized
"""

import numpy as np
from KDEpy import FFTKDE
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

import jaxj
from benchmarks.laws import LAWS, total_variation
from benchmarks.measure import (
    first_and_warm,
    header,
    in_new_process,
    peak_megabytes,
    row,
    yardstick,
)

LAW = next(law for law in LAWS if law.name == "three modes")


def fft_kde(x, points):
    """KDEpy has no rule for the bandwidth in the plane, so it gets Scott's."""
    scale = x.std(0)
    grid, values = FFTKDE(bw=len(x) ** (-1 / 6)).fit(x / scale).evaluate(256)
    axes = [np.unique(column) for column in grid.T]
    surface = RegularGridInterpolator(
        axes, values.reshape(256, 256), bounds_error=False, fill_value=0
    )
    return surface(points / scale) / scale.prod()


def at_scale(n):
    """Warm seconds, and the peak memory of the whole process less the data."""
    x = np.random.default_rng(0).standard_normal((n, 2))
    return first_and_warm(lambda: jaxj.fit(x), 1)[2], peak_megabytes() - x.nbytes / 1e6


def main():
    print(f"Yardstick: {1e3 * yardstick():.1f} ms")
    header("n", "warm fit, s", "peak memory beyond the data, MB (target 1,000)")
    for n in (10**6, 10**7):
        seconds, megabytes = in_new_process(at_scale, n)
        row(f"{n:,}", f"{seconds:.2f}", f"{megabytes:.0f}")

    rng = np.random.default_rng(0)
    x, points = LAW.draw(rng, 100_000), LAW.draw(rng, 10_000)
    header("n = 100,000, d = 2", "first, s", "warm, s", "speed-up (target 10)", "error")
    baseline = None
    for name, call, repeats in [
        ("`gaussian_kde`", lambda: stats.gaussian_kde(x.T)(points.T), 1),
        ("KDEpy `FFTKDE`", lambda: fft_kde(x, points), 5),
        ("`jaxj.fit`", lambda: jaxj.fit(x).density.prob(points), 5),
    ]:
        estimate, first, warm = first_and_warm(call, repeats)
        baseline = baseline or warm
        error = total_variation(LAW, estimate, points)
        row(name, f"{first:.2f}", f"{warm:.2f}", f"{baseline / warm:.0f}×", f"{error:.3f}")


if __name__ == "__main__":
    main()
