"""Classifies each season's months, pooled over the years."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.classify.categories import GASES, NOT_ASSESSED, SOURCES, TYPES
from aerocomp_cloud.classify.points import Points, excess_co, screen, summarise, types_of
from aerocomp_cloud.classify.rules import decide
from aerocomp_cloud.classify.settings import ClassifySettings
from aerocomp_cloud.common.arrays import Float32, Int64
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.periods import SEASONS, period_bounds, period_number
from aerocomp_cloud.geo.regrid import average, covering, ratio
from aerocomp_cloud.readers.gridded.fields import Field

# Points worked on at once: few enough to stay in the processor's cache however long the record is.
_BATCH_POINTS = 2**17
# Averaged with AOD as the weight, to come close to the value that the mean optical depths would give.
_INTENSIVE = ("angstrom_exponent", "ssa")


class Boxes:
    """A rectangle of the global grid of cells, made of whole boxes of ``side`` by ``side`` cells."""

    def __init__(self, around: Field, settings: ClassifySettings) -> None:
        self.globe = Cells.globe(settings.type_resolution)
        self.side = side = round(settings.source_resolution / settings.type_resolution)
        spans = covering(self.globe, [layer.cells for layer in around.layers])
        self.rows, self.columns = (slice(at[0] // side * side, (at[-1] // side + 1) * side) for at in spans)
        self.cells = self.globe.part(self.rows, self.columns)

    def split(self, values: NDArray) -> NDArray:
        """(lat, lon) to (box, cell)."""
        rows, columns = values.shape
        blocks = values.reshape(rows // self.side, self.side, columns // self.side, self.side)
        return blocks.swapaxes(1, 2).reshape(-1, self.side**2)

    def join(self, values: NDArray) -> NDArray:
        """(box, cell or 1, ...) to (..., lat, lon)."""
        (rows, columns), rest = self.cells.shape, values.shape[2:]
        values = np.broadcast_to(values, (len(values), self.side**2, *rest))
        blocks = values.reshape(rows // self.side, columns // self.side, self.side, self.side, *rest)
        return np.moveaxis(blocks.swapaxes(1, 2).reshape(rows, columns, *rest), (0, 1), (-2, -1))


def months_of(field: Field) -> Int64:
    """The months, counted from 1970, in which a field's layers are centred."""
    return np.unique(period_number(field.middles, "monthly"))


def classify_seasons(
    fields: Mapping[str, Field], months: Int64, boxes: Boxes, settings: ClassifySettings
) -> dict[str, Float32]:
    """Maps with shape (season, ..., lat, lon). Only one season's points are in memory at a time."""
    seasons, season_of_month = [], period_number(months.astype("datetime64[M]"), "seasonal-climatology")
    for season in range(len(SEASONS)):
        points = _gather(fields, months[season_of_month == season], boxes, settings)
        count, length = points["aod"].shape
        step = max(_BATCH_POINTS // length, 1)
        batches = [
            _classify({name: values[at : at + step] for name, values in points.items()}, boxes, settings)
            for at in range(0, count, step)
        ]
        del points
        joined = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        seasons.append({name: boxes.join(values) for name, values in joined.items()})
    return {name: np.stack([season[name] for season in seasons]) for name in seasons[0]}


def _gather(fields: Mapping[str, Field], months: Int64, boxes: Boxes, settings: ClassifySettings) -> Points:
    cells, points = boxes.cells, {}
    shape = (np.prod(cells.shape) // boxes.side**2, max(len(months), 1), boxes.side**2)
    for name, field in fields.items():
        stack = np.full((shape[1], shape[0], shape[2]), np.nan, dtype=np.float32)
        for index, (start, end) in enumerate(period_bounds(months, "monthly")):
            layers = field.during(start, end)
            if name == "co":  # The background comes from all longitudes, also outside the area classified.
                excess = excess_co(average(layers, boxes.globe), boxes.globe.lat, settings.co_band)
                stack[index] = boxes.split(excess[boxes.rows, boxes.columns])
            else:
                weights = fields["aod"].during(start, end) if name in _INTENSIVE else []
                stack[index] = boxes.split(average(layers, cells, weights))
        points[name] = stack.swapaxes(0, 1).reshape(shape[0], -1)
    return points


def _classify(points: Points, boxes: Boxes, settings: ClassifySettings) -> dict[str, Float32]:
    """Results as (box, cell, ...), or as (box, 1, ...) for what belongs to a whole box."""
    screen(points, settings)
    types = types_of(points, settings)
    whole, by_type = summarise(points, types, settings)
    decision, source_by_type = decide(whole, settings), decide(by_type, settings).source

    shape = (len(types), boxes.side**2, len(TYPES))
    kept = np.isfinite(points["aod"])
    cell = np.arange(shape[0])[:, None] * shape[1] + np.arange(types.shape[1]) % shape[1]
    summed = np.bincount((cell * len(TYPES) + types)[kept], points["aod"][kept], np.prod(shape))
    count = kept.reshape(shape[0], -1, shape[1]).sum(axis=1)
    aod_by_type = ratio(summed.reshape(shape), count[..., None])
    aod_by_source = aod_by_type @ (source_by_type[..., None] == np.arange(len(SOURCES) + 1))
    aod = aod_by_type.sum(axis=-1)

    of_cells = {
        "type": _coded(np.where(count > 0, np.nan_to_num(aod_by_type).argmax(axis=-1) + 1, NOT_ASSESSED)),
        "type_share": ratio(aod_by_type.max(axis=-1), aod),
        "count": count,
        "aod": aod,
        "aod_by_type": aod_by_type,
        "aod_by_source": aod_by_source[..., 1:],
        "aod_not_assessed": aod_by_source[..., NOT_ASSESSED],
    }
    of_boxes = {
        "source": _coded(decision.source),
        "rule": _coded(decision.rule),
        "margin": decision.margin,
        "source_by_type": _coded(source_by_type),
        "gases_missing": sum(2**bit * np.isnan(whole.mean[gas]) for bit, gas in enumerate(GASES)),
        **{f"mean_{gas}": whole.mean[gas] for gas in GASES},
        **{f"correlation_{name}": values for name, values in whole.correlation.items()},
    }
    results = of_cells | {name: np.asarray(values)[:, None] for name, values in of_boxes.items()}
    return {name: values.astype(np.float32) for name, values in results.items()}


def _coded(codes: NDArray) -> NDArray:
    return np.where(codes == NOT_ASSESSED, np.nan, codes)
