"""The smoothed log-concave density's cubature, against a larger one on a refined mesh.

Usage: python -m benchmarks.smoothed
"""

import jax
import numpy as np

import jaxj
from benchmarks.measure import first_and_warm, header, row
from benchmarks.peers import data_sets

jax.config.update("jax_enable_x64", True)


def main():
    sets = data_sets()
    header("data", "median error of `log_prob`", "worst", "ms per point")
    for name in "faithful", "normal_d2_n1000", "trees", "normal_d3_n500", "normal_d4_n200":
        x = sets[name]
        law = jaxj.smooth_log_concave(jaxj.fit_log_concave(x, tol=1e-3), x)
        points = law.sample(jax.random.key(0), 200)
        logs, _, seconds = first_and_warm(lambda law=law, points=points: law.log_prob(points), 1)
        mesh = law.density.mesh.refine()
        density = jaxj.Density(mesh, law.density.log_prob(mesh.vertices))
        finer = jaxj.SmoothedDensity(density, law.kernel_covariance, max_nodes=2**24)
        errors = abs(logs - finer.log_prob(points))
        row(name, f"{np.median(errors):.0e}", f"{errors.max():.0e}", f"{seconds / 0.2:.2f}")


if __name__ == "__main__":
    main()
