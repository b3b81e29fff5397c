"""The part of a seasonal cube that a report shows: a few seasons, cropped and coarsened to a small map."""

from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Int64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.cubes.part import Part
from aerocomp_cloud.geo.extent import Box
from aerocomp_cloud.geo.periods import period_label, season_of
from aerocomp_cloud.inversion.products.variables import MOSTLY_PRIOR
from aerocomp_cloud.store.objects.folder import Folder

MOST_SEASONS = 8
_MOST_CELLS_ACROSS = 360
_MARGIN = 2
_MOST_FINE_CELLS = 1_000_000
# A few scattered sites would be specks on a map of small cells.
_FEW_CELLS, _CELLS_ACROSS_IF_FEW = 200, 72


class Trust(NamedTuple):
    """One component's means over the observed area."""

    volume: float
    """In mm3 m-2."""
    mass: float
    """In kg m-2."""
    uncertainty: float
    """Of one pixel's volume, relative."""
    mostly_prior: float
    """Share of the area."""


class View:
    """Of a run or a cube. Without a ``year``: all seasons if few, or else the best-observed year's."""

    def __init__(self, run: Location | Folder, year: int | None = None) -> None:
        part = self._part = Part.observed(run, "seasonal", _MOST_FINE_CELLS)
        cube = self.cube = part.cube
        self._means: dict[tuple[str, int | None], NDArray[Any]] = {}
        self.wavelengths: Float64 = cube["wavelength"][:]
        times = cube["time"][:].astype(np.int64).astype("datetime64[D]")
        steps = np.flatnonzero(cube["period_covered"][:] if "period_covered" in cube else np.ones(len(times)))
        years = season_of(times)[0]
        self.years: list[int] = np.unique(years[steps]).tolist()
        if year is None and len(steps) > MOST_SEASONS:
            pixels = [weight.sum() for weight in part.maps("weight")]
            year = int(np.bincount(years - years.min(), pixels).argmax() + years.min())
        if year is not None and year not in self.years:
            raise InputError(f"the run has no season of {year}, only of {', '.join(map(str, self.years))}")
        self.is_whole = year is None or self.years == [year]
        steps = steps[years[steps] == year] if year else steps
        runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
        self._runs = [slice(int(one[0]), int(one[-1]) + 1) for one in runs]
        self.captions = [period_label(time, "seasonal").replace("-", " ") for time in times[steps]]

        weight = self._seasons("weight")
        self.busiest = int(steps[weight.sum(axis=(1, 2)).argmax()])
        """The place along ``time`` of the season with most pixels."""
        observed: Any = weight.any(axis=0) if weight.any() else np.ones(weight.shape[1:], bool)
        step = cube.attrs["resolution"]
        self._rows = _run_around(observed.any(axis=1), False)
        columns = _run_around(observed.any(axis=0), round(observed.shape[1] * step) == 360)
        self._columns = columns % observed.shape[1]
        across = _CELLS_ACROSS_IF_FEW if observed.sum() <= _FEW_CELLS else _MOST_CELLS_ACROSS
        self._factor = ceil(max(len(self._rows), len(columns)) / across)
        self.resolution: float = step * self._factor
        self._weight = self._cropped(weight)
        areas = [area for run in self._runs for area in part.observed_areas(run)]
        self._observed = self._cropped(np.reshape(areas, weight.shape) * (weight > 0))
        self._area = self._summed(self._observed)

        south = round(part.lat[0] + (self._rows[0] - 0.5) * step, 10)
        west = round(part.lon[0] + (columns[0] - 0.5) * step, 10)
        height, width = (cells * self.resolution for cells in self._area.shape[1:])
        self.box: Box = (west, south, west + width, south + height)

    def pixels(self) -> NDArray[Any]:
        """The pixels' shares in each cell, NaN for none. Whole counts would show a moiré of the grids."""
        count = self._summed(self._weight)
        return np.where(count > 0, count, np.nan)

    def mean(self, name: str, band: int | None = None) -> NDArray[Any]:
        """A variable with shape (season, lat, lon)."""
        if (name, band) not in self._means:
            values = self._cropped(self._seasons(name, band))
            if self._factor > 1:
                area = np.where(np.isfinite(values), self._observed, 0)
                with np.errstate(invalid="ignore"):
                    values = self._summed(np.nan_to_num(values) * area) / self._summed(area)
            self._means[name, band] = values
        return self._means[name, band]

    def average(self, values: NDArray[Any], season: int | slice = slice(None)) -> float:
        """Of some maps over their observed area, in one season or all; NaN if there is none."""
        seen = np.isfinite(values := values[season])
        return float(np.average(values[seen], weights=self._area[season][seen])) if seen.any() else np.nan

    def trust(self, component: str) -> Trust:
        """How much of a component there is, and how far to believe it."""
        names = f"volume_{component}", f"mass_{component}", f"volume_{component}_uncertainty"
        volume, mass, sigma = (self.average(self.mean(name)) for name in names)
        share = self.mean(f"prior_share_{component}")
        ruled = self.average(np.where(np.isfinite(share), share > MOSTLY_PRIOR, np.nan))
        return Trust(volume, mass, sigma / (volume or np.nan), ruled)

    def _seasons(self, name: str, band: int | None = None) -> NDArray[Any]:
        return np.concatenate([self._part.read(name, run, band) for run in self._runs])

    def _cropped(self, values: NDArray[Any]) -> NDArray[Any]:
        return values[:, self._rows[0] : self._rows[-1] + 1][:, :, self._columns]

    def _summed(self, values: NDArray[Any]) -> NDArray[Any]:
        for axis in (1, 2):
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], self._factor), axis)
        return values


def _run_around(observed: Mask, circular: bool) -> Int64:
    """The shortest run of positions that holds all observed ones. Round a circle it may pass the end."""
    seen, size = np.flatnonzero(observed), len(observed)
    gaps = np.diff(seen)
    if circular and len(gaps) and gaps.max() > max(size - seen[-1] + seen[0], size // 2):
        return np.arange(seen[gaps.argmax() + 1] - _MARGIN, seen[gaps.argmax()] + size + _MARGIN + 1)
    return np.arange(max(seen[0] - _MARGIN, 0), min(seen[-1] + _MARGIN + 1, size))
