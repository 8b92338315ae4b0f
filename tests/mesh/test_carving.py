"""Boxes of longitude and latitude, against the midpoint rule."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj import Density, Mesh
from jaxj.geometry import sphere
from jaxj.mesh.carving import regions_of

INF = np.inf
BOXES = {  # west, south, east and north
    "the whole sphere": (-INF, -INF, INF, INF),
    "a degree": (10, 20, 11, 21),
    "a hundred metres": (10, 10, 10.001, 10.001),
    "across the date line": (170, -30, 200, 40),
    "a turn from Greenwich": (0, 0, 360, 90),
    "a cap": (-INF, 80, INF, INF),
    "a wedge at a pole": (0, 89.5, 90, 91),
    "a meridian along edges": (0, -INF, 0, INF),
    "part of the date line": (180, 0, 180, 50),
    "the equator": (-INF, 0, INF, 0),
    "an arc near a pole": (20, 88, 300, 88),
    "a point": (5, 5, 5, 5),
}


@pytest.mark.parametrize("name", BOXES)
def test_a_box_on_the_sphere_has_its_mass(name, x64):
    mesh = Mesh.sphere(3)
    vertices = mesh.chart.vertices()
    density = Density(mesh, 2 * vertices @ [0.6, 0.3, 0.74])
    values = np.asarray(density.log_prob(sphere.degrees_of(vertices)))
    box = np.reshape(BOXES[name], (2, 2)).astype(float)
    (mass,) = regions_of(mesh, box[:1], box[1:]).masses(values)

    low, high = np.where(np.isinf(box), [[-180], [180]], box).clip([-INF, -90], [INF, 90])
    steps = (np.arange(200) + 0.5) / 200
    nodes = low + (high - low) * np.stack(np.meshgrid(steps, steps), -1)
    widths = np.radians(high - low)
    areas = np.cos(np.radians(nodes[..., 1])) * widths[widths > 0].prod() if widths.any() else 1
    assert_allclose(mass, np.mean(density.prob(nodes) * areas), 1e-4 if widths.all() else 2e-3)
