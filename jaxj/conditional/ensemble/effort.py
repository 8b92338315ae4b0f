"""How much work goes into one ensemble."""

from typing import NamedTuple

import numpy as np


class Effort(NamedTuple):
    """The sizes of a fit's parts, and its path from a heavy penalty to a light one.

    Attributes:
        folds: How many of the folds are held out, each by one member of each kind.
        kernel_rows: The most rows that the kernel interpolates. The cost is cubic in them.
        length_rows: The most that choose its lengths. So is that.
        smoothings: The first and the last, for a centred member and for a free one. Each is the
            prior's precision for a last weight, whatever the size of the data.
        stages: From the first smoothing to the last.
        step: Adam's, in those stages.
        cooling: Each later stage has so much of the last one's step.
        most_stages: Of both sorts.
        narrow_cell: A rounding cell with less of the marginal mass than this is fitted as a point
            drawn within it, which is cheaper, unless the kernel predicts the rows more closely.
    """

    folds: int
    kernel_rows: int
    length_rows: int
    smoothings: tuple[tuple[float, float], tuple[float, float]]
    stages: int
    step: float
    cooling: float
    most_stages: float
    narrow_cell: float


THOROUGH = Effort(5, 1536, 512, ((300.0, 0.3), (100.0, 0.1)), 16, 0.01, 0.75, np.inf, 0.01)
# For each column of a table, in a quarter of the time.
LIGHT = Effort(3, 768, 256, ((30.0, 1.0), (10.0, 0.3)), 4, 0.02, 0.5, 6, 1.0)
