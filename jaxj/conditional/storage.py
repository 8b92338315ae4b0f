"""The saved form of a conditional fit. `docs/saving.md` describes it."""

import dataclasses
import json
from typing import Any

import numpy as np

from jaxj.conditional.ensemble.estimate import Ensemble
from jaxj.conditional.estimate import Estimate
from jaxj.conditional.groups.estimate import Tilts
from jaxj.data.covariates import Category, Covariates, Quantity
from jaxj.density.density import from_parts
from jaxj.density.mesh_law import normalized_values, tail_of
from jaxj.density.storage import npz
from jaxj.density.storage.archive import Archive, Damaged, write_atomically
from jaxj.fitting.status import NAMES, Status, name_of
from jaxj.space import times

FORMAT = "jaxj.ConditionalFit"
VERSION = 1

_MODELS: dict[str, type[Estimate]] = {each.name: each for each in (Ensemble, Tilts)}
_FIGURES = {"steps": int, "gain": float, "effective_size": float}


def write(path: npz.FilePath, estimate: Estimate, figures: dict[str, Any]) -> None:
    marginal = estimate.marginal
    parts = npz.record_of(marginal.mesh, normalized_values(marginal), tail_of(marginal))
    description = figures | {"model": estimate.name, "status": name_of(figures["status"])}
    observed = description.pop("observed")
    text = json.dumps(description | dataclasses.asdict(estimate.covariates))
    record = {"format": FORMAT, "version": VERSION, "errors": estimate.errors, "observed": observed}
    record |= {"description": np.frombuffer(text.encode(), np.uint8)}
    record |= {f"marginal_{name}": array for name, array in parts.items()}
    write_atomically(path, record | estimate.arrays())


def read(path: npz.FilePath) -> tuple[Estimate, dict[str, Any]]:
    with npz.opened(path, "conditional fit", "ConditionalFit.save") as archive:
        npz.version_of(archive, path, FORMAT, VERSION)
        model, covariates, figures = _read_description(archive)
        marginal = from_parts(*npz.parts_in(archive.under("marginal_"), path))
        errors = archive.read_finite("errors", marginal.values.shape)
        figures["observed"] = archive.read("observed", "f", (2, marginal.mesh.dim))
        return model.from_arrays(archive, covariates, marginal, errors), figures


def _read_description(archive: Archive) -> tuple[type[Estimate], Covariates, dict[str, Any]]:
    try:
        record = json.loads(archive.read("description", "u", (None,)).tobytes())
        figures: dict[str, Any] = {name: kind(record[name]) for name, kind in _FIGURES.items()}
        figures["notes"] = tuple(map(str, record["notes"]))
        figures["status"] = getattr(Status, NAMES[NAMES.index(record["status"])])
        kinds = tuple(map(read_kind, record["kinds"]))
        names = record["names"] and tuple(map(str, record["names"]))
        model, is_flat = _MODELS[record["model"]], bool(record["is_flat"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise Damaged("its description cannot be read") from error
    has_numbers = any(isinstance(kind, Quantity) for kind in kinds)
    if not kinds or len(names or kinds) != len(kinds) or (model is Tilts and has_numbers):
        raise Damaged("its covariates do not suit it")
    return model, Covariates(kinds, names, is_flat), figures


def read_kind(record: dict[str, Any]) -> Quantity | Category:
    if "levels" in record:
        triples = zip(record["levels"], record["shares"], record["rows"], strict=True)
        levels, shares, rows = zip(*triples, strict=True)
        hash(levels)
        return Category(levels, tuple(map(float, shares)), tuple(map(int, rows)))
    scores, ranks = np.array([record["scores"], record["ranks"]], float).tolist()
    centre, scale = float(record["centre"]), float(record["scale"])
    if record["unit"] not in times.MEANINGS or not scale > 0:
        raise ValueError("a unit or a scale is wrong")
    return Quantity(
        record["unit"], centre, scale, tuple(scores), tuple(ranks), bool(record["has_gaps"])
    )
