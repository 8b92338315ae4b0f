"""`python -m jaxj`: fit the Old Faithful data, print a summary, and save a plot."""

import argparse
import time
from importlib import resources

import numpy as np

import jaxj


def main() -> None:
    parser = argparse.ArgumentParser("python -m jaxj", description="Fit the Old Faithful data.")
    parser.add_argument("--plot", default="faithful.png", help="default: %(default)s")
    path = parser.parse_args().plot

    with (resources.files("jaxj") / "datasets" / "faithful.csv").open() as file:
        x = np.loadtxt(file, delimiter=",", skiprows=1)
    print(f"Old Faithful: {len(x)} eruptions (Azzalini and Bowman 1990; Härdle 1991)")
    start = time.perf_counter()
    result = jaxj.fit(x)
    seconds = time.perf_counter() - start
    density = result.density
    print(f"Fitted {density} in {seconds:.1f} s, compilation included")
    print(f"  converged            {result.converged}, after {result.steps} Newton steps")
    print(f"  effective size       {result.effective_size:.0f}")
    print(f"  mean log-likelihood  {result.log_likelihood:.4f}")
    for name, (length, wait) in ("mean", density.mean), ("mode", density.mode):
        print(f"  {name:21}an eruption of {length:.2f} min, a wait of {wait:.1f} min")
    for note in result.notes:
        print(f"  {note}")

    try:
        from jaxj.plot import plot_density
    except ImportError as error:
        print(f"No plot was made. {error}")
        return
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    ax = plot_density(density, figure.subplots(), data=x)
    ax.set(xlabel="Eruption (min)", ylabel="Wait (min)")
    try:
        figure.savefig(path)
    except (OSError, ValueError) as error:
        parser.error(f"cannot save the plot ({error}). Choose another file with --plot.")
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
