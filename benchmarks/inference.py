"""Log-concave inference in one dimension beside logcondens, on one core. It must be installed.

Usage: python -m benchmarks.inference [two_samples] [bands]
"""

from benchmarks.measure import pin_to_one_core

pin_to_one_core()

import jax
import numpy as np
from scipy import stats

import jaxj
from benchmarks.measure import first_and_warm, header, row, run_parts
from benchmarks.peers import run_r

jax.config.update("jax_enable_x64", True)

TARGET_SPEED_UP, TARGET_COVERAGE = 10, 0.90


def two_samples():
    rng = np.random.default_rng(0)
    x, y = rng.gamma(2, size=70), 1.3 * rng.gamma(2, size=71)
    speed_up = f"speed-up (target {TARGET_SPEED_UP})"
    header("199 permutations", "theirs, s", "first, s", "warm, s", speed_up, "statistic − theirs")
    for smooth, which in (False, '"MLE"'), (True, 'c("MLE", "smooth")'):
        program = f"""
            x <- table[1:70]; y <- table[-(1:70)]
            call <- quote(logconTwoSample(x, y, {which}, 199, display = FALSE))
            seconds <- system.time(test <- eval(call))[["elapsed"]]
            result <- c(seconds, test$test.stat.orig[{1 + smooth}])
        """
        seconds, statistic = run_r("logcondens", program, np.append(x, y))
        ours, first, warm = first_and_warm(
            lambda smooth=smooth: jaxj.two_sample_test(
                x, y, jax.random.key(0), permutations=199, smooth=smooth
            )
        )
        times = f"{seconds:.1f}", f"{first:.2f}", f"{warm:.2f}", f"{seconds / warm:.0f}×"
        row(f"`smooth={smooth}`", *times, f"{ours.statistic - statistic:+.0e}")


def bands():
    """Between the 10% and 90% quantiles, beside `logConCI` with `type = "nrd"`."""
    header("Law", "n", f"coverage (target {TARGET_COVERAGE})", "theirs", "width / theirs")
    rng = np.random.default_rng(0)
    for name, law in ("normal", stats.norm()), ("gamma(3)", stats.gamma(3)):
        for n in 100, 1000:
            t = law.ppf(np.linspace(0.1, 0.9, 9))
            samples = law.rvs((100, n), random_state=rng)
            ours = np.array([jaxj.fit_log_concave(x).band(t) for x in samples])
            program = f"""
                t <- c({", ".join(map(str, t))})
                result <- apply(table, 1, function(x) {{
                    ci <- logConCI(logConDens(x, smoothed = FALSE), t, type = "nrd")
                    c(ci$lo_nrd, ci$up_nrd)
                }})
            """
            theirs = run_r("logcondens", program, samples).reshape(ours.shape)
            coverages = [
                f"{np.mean((each[:, 0] <= law.pdf(t)) & (law.pdf(t) <= each[:, 1])):.2f}"
                for each in (ours, theirs)
            ]
            widths = [np.nanmedian(each[:, 1] - each[:, 0]) for each in (ours, theirs)]
            row(name, n, *coverages, f"{widths[0] / widths[1]:.2f}")


if __name__ == "__main__":
    run_parts(two_samples, bands)
