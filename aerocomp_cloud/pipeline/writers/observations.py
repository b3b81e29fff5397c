"""Good pixels as observations for assimilation, singly or as super-observations on a model's grid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.cubes.errors import patches, random_variance
from aerocomp_cloud.cubes.filters import FILTER_INPUTS, passes_filters, run_filters
from aerocomp_cloud.geo.extent import Box, Span
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.grid import CELL_KM
from aerocomp_cloud.geo.regrid import areas
from aerocomp_cloud.readers.gridded.axes import find_layout
from aerocomp_cloud.readers.gridded.fields import Grids
from aerocomp_cloud.readers.gridded.files import Source
from aerocomp_cloud.store.tables.l2 import L2

MAX_VALUES = 50_000_000
"""Observations times their quantities, which are all held in memory."""


@dataclass(frozen=True)
class Observable:
    """A sum of L2's variables, at one band if they are spectral."""

    parts: tuple[str, ...]
    """Their errors are taken to be independent."""
    band: int | None = None
    plus: tuple[str, ...] = ()
    minus: tuple[str, ...] = ()
    """These and ``plus`` make a small correction, whose error is neglected."""

    @property
    def inputs(self) -> list[str]:
        errors = [name + end for name in self.parts for end in ("_sigma", "_systematic")]
        return [*self.parts, *self.plus, *self.minus, *errors]

    def of(self, pixels: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its value, its whole error and its systematic error."""

        def total(names: Sequence[str], end: str = "", power: int = 1) -> np.ndarray:
            columns = (pixels[name + end].astype(np.float64) for name in names)
            return np.sum([(one if self.band is None else one[:, self.band]) ** power for one in columns], 0)

        whole, systematic = (np.sqrt(total(self.parts, end, 2)) for end in ("_sigma", "_systematic"))
        return np.maximum(total(self.parts + self.plus) - total(self.minus), 0), whole, systematic


def model_cells(grid: float | Source) -> Cells:
    """A global grid of so many degrees, or that of a model's file."""
    if isinstance(grid, int | float):
        if not (0.1 <= grid <= 90 and round(180 / grid, 6).is_integer()):
            raise InputError(f"a grid of {grid:g} degrees is under 0.1 or does not divide 180")
        return Cells.globe(grid)
    with Grids(grid) as grids:
        file, refusal = grids.files[0], None
        for path in sorted(file.variables, key=lambda path: -file.variables[path].size):
            try:
                return find_layout(file, path).cells
            except InputError as error:
                refusal = refusal or error
    raise refusal or InputError(f"{file.name}: holds no variable")


def observations(
    l2: L2, wanted: Mapping[str, Observable], box: Box | None, span: Span, cells: Cells | None
) -> pd.DataFrame:
    """By time: ``seconds`` since 1970, ``lat``, ``lon``, ``count``, and each value and ``_error``."""
    parts, size = [], 0
    for pixels in _good_pixels(l2, wanted, box, span):
        parts.append(pixels if cells is None else _patch_sums(pixels, list(wanted), cells))
        if (size := size + len(parts[-1]) * len(wanted)) > MAX_VALUES:
            raise InputError(
                f"{l2.store}: that passes the limit of {MAX_VALUES:,} values in a file; take one "
                "assimilation window with --period, fewer variables, or a coarser --grid"
            )
    if not size:
        raise InputError(f"{l2.store}: has no good pixel in that box, period and grid")
    found = pd.concat(parts)
    found = found if cells is None else _super_observations(found, list(wanted), cells)
    return found.sort_values("seconds", kind="stable", ignore_index=True)


def _good_pixels(
    l2: L2, wanted: Mapping[str, Observable], box: Box | None, span: Span
) -> Iterator[pd.DataFrame]:
    needed = [*FILTER_INPUTS, "overpass", *(name for one in wanted.values() for name in one.inputs)]
    filters = run_filters(l2.store.parent)
    for batch in l2.batches(needed, box, span):
        columns = {name: batch[name] for name in ("lat", "lon", "overpass")}
        columns["seconds"] = batch["time"].astype("datetime64[s]").astype(np.int64)
        for name, one in wanted.items():
            columns |= zip((name, f"{name}_error", f"{name}_systematic"), one.of(batch), strict=True)
        passes = passes_filters(batch, l2.labels["wavelength"], filters)
        yield pd.DataFrame(columns)[passes].dropna().assign(count=1)


def _patch_sums(pixels: pd.DataFrame, names: Sequence[str], cells: Cells) -> pd.DataFrame:
    """By overpass, cell and patch. A patch's pixels share their random error, so its sigmas add."""
    lat, lon = pixels["lat"].to_numpy(), pixels["lon"].to_numpy()
    terms = pixels.drop(columns=["lat", "lon"]).assign(cell=cells.locate(lat, lon), patch=patches(lat, lon))
    for name in names:
        terms[f"{name}_error"] = np.sqrt(random_variance(terms[f"{name}_error"], terms[f"{name}_systematic"]))
        terms[f"{name}_square"] = terms[name] ** 2
    return terms[terms["cell"] >= 0].groupby(["overpass", "cell", "patch"]).sum()


def _super_observations(sums: pd.DataFrame, names: Sequence[str], cells: Cells) -> pd.DataFrame:
    """The mean of each cell on each overpass.

    Its error has the systematic part in full, the random part averaged over patches, and the sampling error
    s^2 / n (1 - f) of n patches that cover the share f of the cell.
    """
    by_patch = sums.groupby(level=["overpass", "cell", "patch"]).sum()
    by_patch[[f"{name}_error" for name in names]] **= 2
    total = by_patch.assign(patches=1).groupby(level=["overpass", "cell"]).sum()
    count, cell = total["count"], total.index.get_level_values("cell").to_numpy()
    row, column = np.divmod(cell, cells.shape[1])
    unseen = np.maximum(1 - count * (1e3 * CELL_KM) ** 2 / areas(cells).ravel()[cell], 0)
    seconds = total["seconds"] // count
    found = {"seconds": seconds, "lat": cells.lat[row], "lon": cells.lon[column], "count": count}
    for name in names:
        found[name] = mean = total[name] / count
        sampling = np.maximum(total[f"{name}_square"] / count - mean**2, 0) * unseen / total["patches"]
        retrieval = (total[f"{name}_systematic"] ** 2 + total[f"{name}_error"]) / count**2
        found[f"{name}_error"] = np.sqrt(retrieval + sampling)
    return pd.DataFrame(found)
