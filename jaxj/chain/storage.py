"""The saved form of a table's law. `docs/saving.md` describes it."""

import dataclasses
import json
from typing import Any

import numpy as np

from jaxj.backend.fixed import Fixed
from jaxj.chain import copula, frames
from jaxj.chain.chain import Chain, before
from jaxj.chain.frames import Layout
from jaxj.chain.grain import Grain
from jaxj.chain.links import CategoryLink, ConstantLink, Link, NumberLink
from jaxj.chain.parts import Parts
from jaxj.chain.schema import Kind, Schema
from jaxj.conditional.ensemble import saving
from jaxj.conditional.storage import read_kind
from jaxj.data.covariates import Category, Covariates
from jaxj.density.density import from_parts
from jaxj.density.mesh_law import normalized_values, tail_of
from jaxj.density.storage import npz
from jaxj.density.storage.archive import Archive, Damaged, write_atomically
from jaxj.recording.lattice import Lattice
from jaxj.space import times
from jaxj.statistics.normal import Normal

FORMAT = "jaxj.TableLaw"
VERSION = 1


def write(path: npz.FilePath, parts: Parts) -> None:
    schema, layout, order, chain, guide = parts
    description = dataclasses.asdict(schema) | {
        "layout": layout._asdict(),
        "order": order,
        "covariates": dataclasses.asdict(chain.covariates)["kinds"],
    }
    text = np.frombuffer(json.dumps(description).encode(), np.uint8)
    record = {"format": FORMAT, "version": VERSION, "description": text}
    for k, link in enumerate(chain.links):
        record |= {f"link{k}_{name}": array for name, array in _arrays_of(link).items()}
    write_atomically(path, record | saving.prefixed(copula=guide))


def _arrays_of(link: Link) -> dict[str, Any]:
    if isinstance(link, ConstantLink):
        return link._asdict()
    if isinstance(link, CategoryLink):
        return saving.arrays_of_softmax(link.model)
    law = link.marginal.content
    marginal = npz.record_of(law.mesh, normalized_values(law), tail_of(law))
    own = saving.arrays_of_model(link.model) | saving.prefixed(grain=link.grain)
    return own | {f"marginal_{name}": array for name, array in marginal.items()}


def read(path: npz.FilePath) -> Parts:
    with npz.opened(path, "law of a table", "TableLaw.save") as archive:
        npz.version_of(archive, path, FORMAT, VERSION)
        schema, layout, order, covariates = _read_description(archive)
        links = tuple(
            _read_link(archive.under(f"link{k}_"), path, schema.kinds[axis], covariates, k)
            for k, axis in enumerate(order)
        )
        with np.errstate(all="ignore"):
            dim = copula.coordinates(links, np.zeros((1, len(order)))).shape[1]
        normal = saving.read_part(archive, Normal, "copula", (dim,), (dim, dim))
        if not (np.linalg.eigvalsh(normal.precision) > 0).all():
            raise Damaged("its copula is no law")
        return Parts(schema, layout, order, Chain(covariates, links), normal)


def _read_description(archive: Archive) -> tuple[Schema, Layout, tuple[int, ...], Covariates]:
    try:
        record = json.loads(archive.read("description", "u", (None,)).tobytes())
        kinds = tuple(kind if kind in [*times.MEANINGS] else (*kind,) for kind in record["kinds"])
        names = record["names"] and tuple(map(str, record["names"]))
        schema, layout = Schema(kinds, names, bool(record["is_flat"])), Layout(**record["layout"])
        hash(schema)
        order = tuple(map(int, record["order"]))
        covariates = Covariates(tuple(map(read_kind, record["covariates"])), None, False)
        lengths = {len(each) for each in (kinds, names or kinds, *layout[1:])}
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise Damaged("its description cannot be read") from error
    is_whole = lengths == {len(order)} and len(covariates) == 2 * len(order) > 0
    if not (
        is_whole and sorted(order) == [*range(len(order))] and all(kind != () for kind in kinds)
    ):
        raise Damaged("its columns do not agree")
    if layout.form not in frames.FORMS:
        raise Damaged("its kind of table is unknown")
    return schema, layout, order, covariates


def _read_link(
    archive: Archive, path: npz.FilePath, kind: Kind, covariates: Covariates, k: int
) -> Link:
    own = covariates.kinds[2 * k]
    if isinstance(own, Category) == isinstance(kind, str):
        raise Damaged("its columns do not agree")
    if isinstance(own, Category):
        return CategoryLink(saving.read_softmax(archive, before(covariates, k), len(kind)))
    if not own.scores:
        return ConstantLink(archive.read_finite("value", ()))
    marginal = from_parts(*npz.parts_in(archive.under("marginal_"), path))
    if tail_of(marginal) is None:
        raise Damaged("a column's law has no tail")
    model = saving.read_model(archive, before(covariates, k), marginal)
    return NumberLink(_read_grain(archive.under("grain_")), model, Fixed(marginal))


def _read_grain(archive: Archive) -> Grain:
    atoms, knots = (archive.read_finite(name, (None,)) for name in ("atoms", "knots"))
    grain = Grain(
        archive.read_finite("origin", ()),
        Lattice(*archive.read_finite("lattice", (3,)).tolist()),
        atoms,
        archive.read_finite("widths", atoms.shape),
        knots,
        archive.read_finite("shifts", knots.shape),
        archive.read_finite("spellings", (None,)),
        archive.read("fences", "f", (2,)),
        archive.read_finite("extremes", (2,)),
    )
    steps = grain.widths, np.diff(knots), np.diff(knots + grain.shifts), [grain.lattice.scale]
    if len(knots) < 2 or not (np.concatenate(steps) > 0).all():
        raise Damaged("a column's cells are out of order")
    return grain
