"""The arrays by which a model is saved, and reading them back."""

from typing import Any

from jaxj.conditional.ensemble import features, network, softmax
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.kernel import Kernel
from jaxj.conditional.ensemble.model import Model, Networks
from jaxj.conditional.ensemble.network import Parameters, Start
from jaxj.conditional.ensemble.softmax import Softmax
from jaxj.conditional.ensemble.warp import Warp
from jaxj.data.covariates import Covariates
from jaxj.density import Density
from jaxj.density.storage.archive import Archive, Damaged


def arrays_of_model(model: Model) -> dict[str, Any]:
    _, axis, kernel, (parameters, start, log_shares) = model
    parts = prefixed(warp=axis.warp, kernel=kernel, network=parameters, start=start)
    return {"limits": axis.limits, "log_shares": log_shares} | parts


def read_model(archive: Archive, covariates: Covariates, marginal: Density) -> Model:
    plain = features.plain_count(covariates)
    points, folds = archive.read_finite("kernel_weights", (None, None)).shape
    warp = read_part(archive, Warp, "warp", (), (), (), ())
    shapes = (plain,), (points, plain), (points, folds), (plain, folds), (folds,)
    kernel = read_part(archive, Kernel, "kernel", *shapes)
    parameters = _read_parameters(archive, covariates, 2 * folds, network.OUTPUTS)
    start = read_part(archive, Start, "start", *4 * [(2 * folds,)])
    limits = archive.read("limits", "f", (2,))
    log_shares = archive.read_finite("log_shares", (2 * folds + 1,))
    is_law = folds > 0 and marginal.mesh.dim == 1 and limits[0] < limits[1]
    if not (is_law and min(warp.width, warp.scale, *start.scale) > 0):
        raise Damaged("its model is no law")
    networks = Networks(parameters, start, log_shares)
    return Model(covariates, Axis.of(marginal, warp, limits), kernel, networks)


def arrays_of_softmax(model: Softmax) -> dict[str, Any]:
    names = "log_marginal", "steepness", "log_shares"
    return {name: getattr(model, name) for name in names} | prefixed(network=model.parameters)


def read_softmax(archive: Archive, covariates: Covariates, levels: int) -> Softmax:
    steepness = archive.read_finite("steepness", (None,))
    return Softmax(
        covariates,
        archive.read_finite("log_marginal", (levels,)),
        _read_parameters(archive, covariates, len(steepness), softmax.outputs(levels)),
        steepness,
        archive.read_finite("log_shares", (len(steepness) + 1,)),
    )


def prefixed(**parts: Any) -> dict[str, Any]:
    """The fields of named tuples, each under its tuple's name."""
    return {
        f"{prefix}_{name}": array
        for prefix, part in parts.items()
        for name, array in part._asdict().items()
    }


def read_part(archive: Archive, kind: Any, prefix: str, *shapes: tuple[int | None, ...]) -> Any:
    pairs = zip(kind._fields, shapes, strict=True)
    return kind(*(archive.read_finite(f"{prefix}_{name}", shape) for name, shape in pairs))


def _read_parameters(
    archive: Archive, covariates: Covariates, count: int, outputs: int
) -> Parameters:
    inputs = features.width(covariates) + 1
    hidden = archive.read_finite("network_first_bias", (count, None)).shape[1]
    return read_part(
        archive, Parameters, "network", *network.shapes(count, inputs, hidden, outputs)
    )
