"""Whether a concrete problem is solved on the accelerator that holds its data, or on the host."""

import jax

from jaxj.backend import memory
from jaxj.mesh.graph import Graph
from jaxj.penalized.likelihood.observations import Observations
from jaxj.penalized.solver import layout

# In a step of Newton's method, in floating-point operations that take as long. It is a planar mesh
# of about 25,000 vertices, whose search takes a CPU three seconds. Each mesh that goes to a device
# compiles for longer than that, so the host keeps all that `benchmarks.host_share` can afford.
LEAST_DEVICE_WORK = 1e9
_COST_OF_A_PIECE = 1e3  # of a simplex, in a censored row's box

# Of the factor, that a compiled fit holds at its peak. On the largest grids, the whole estimate is
# then one and a half times what XLA plans for a CPU.
_COPIES = 3


def goes_to(device: jax.Device | None, graph: Graph, data: Observations) -> bool:
    """Raises an error if it would, but would not fit there."""
    if device is None:
        return False
    censored = None if data.censoring is None else data.censoring.fitted
    pattern = layout.pattern_for(graph, None if censored is None else censored.landmarks())
    pieces = 0 if censored is None else censored.rows.regions.piece_count
    if pattern.work + _COST_OF_A_PIECE * pieces < LEAST_DEVICE_WORK:
        return False
    arrays = layout.bytes_of_arrays(graph, pieces)
    work = f"A fit on this mesh of {graph.count:,} vertices"
    remedy = f"{layout.COARSER} Or pass the data as NumPy arrays, to fit on the CPU."
    memory.require_on(device, arrays + 8 * _COPIES * pattern.schedule.size, work, remedy)
    return True
