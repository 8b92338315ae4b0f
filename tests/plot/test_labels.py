"""Users' text is drawn as it was typed, and a picture shows a law's tail."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

from jaxj import fit
from jaxj.plot import plot_corner, plot_density
from tests.meshes import tilted_box

NAMES = ["Price in $ (2020 $)", "spend_$_per_$_x", "_hidden"]


def plain_texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    return {text.get_text().strip() for text in figure.findobj(Text) if not text.get_parse_math()}


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_names_are_not_mathematics(dim, rng):
    frame = pd.DataFrame(rng.normal(size=(40, dim)), columns=NAMES[:dim])
    assert set(frame) <= plain_texts(plot_density(fit(frame).density).figure)
    axes = plot_corner(frame[NAMES[: min(dim, 2)]], label="from $1_$ up")
    assert {*NAMES[: min(dim, 2)], "from $1_$ up"} <= plain_texts(axes[0, 0].figure)


def test_a_conditional_keeps_its_name_and_times_get_their_unit(rng):
    when = pd.Timestamp("2021") + pd.to_timedelta(rng.uniform(0, 1500, 60), "D")
    law = fit(
        pd.DataFrame({"when": when, "wait": pd.to_timedelta(rng.gamma(3, size=60), "s")})
    ).density
    assert plot_density(law.conditional("when", when[0])).get_xlabel() == "wait (seconds)"
    ax = plot_density(law)
    ax.figure.canvas.draw()
    assert "2023" in [label.get_text() for label in ax.get_xticklabels()]


def test_a_curve_goes_on_past_the_mesh(rng):
    law = fit(rng.normal(size=50)).density
    t, logs = plot_density(law, data=[30.0], log=True).lines[0].get_data()
    assert t.max() >= 30
    assert_allclose(logs, law.log_prob(t), rtol=1e-5)


def test_a_contour_goes_on_past_the_mesh(rng):
    law = fit(rng.normal(size=(30, 2))).density
    corners = plot_density(law, masses=[0.9999]).collections[0].get_paths()[0].vertices
    assert (np.asarray(law.mesh.locate(corners).simplex) < 0).any()
    assert_allclose(np.median(law.prob(corners)), law.hdr_level(0.9999), rtol=0.2)


def test_a_few_stray_draws_do_not_squeeze_the_view(rng):
    x = rng.normal(size=(10_000, 2))
    x[:30] += [[-300, 200]]
    ax = plot_corner(x)[1, 0]
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [[-4, 4]] * 2, atol=0.7)


def test_weights_that_are_worth_two_draws_get_a_warning(rng):
    weights = np.append([1, 1], np.full(998, 1e-6))
    with pytest.warns(RuntimeWarning, match="effective sample size of 2, of 1000"):
        plot_corner(rng.normal(size=(1000, 1)), weights=weights)


def test_an_overlay_with_its_own_masses_says_so():
    law = tilted_box([1.0, -2.0])
    figure = plot_corner(law, masses=[0.5])[0, 0].figure
    legend = plot_corner(law, figure, masses=[0.3, 0.8])[0, -1].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [
        "50% of the mass",
        "80%, 30% of the mass",
    ]
