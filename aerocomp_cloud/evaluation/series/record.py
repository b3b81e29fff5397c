"""What a series and a map of trends share: the periods, the variables and the drift in local time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, redact
from aerocomp_cloud.evaluation.region_tables import fields_of
from aerocomp_cloud.evaluation.series.trends import LEAST_YEARS, Calendar, climatology
from aerocomp_cloud.geo.periods import period_bounds, period_number
from aerocomp_cloud.store.tables.l3 import open_cube

Years = tuple[int, int] | None

PERIODS = ("monthly", "seasonal", "yearly", "daily")
TOO_SHORT = (
    f"No trend is given: it needs over {LEAST_YEARS:g} years, with the same months or seasons in several."
)
_USUAL = ("od550aer", "mass_bc", "mass_dust")
_NOTABLE_HOURS = 0.5
# PARASOL left the A-Train on 2 December 2009, and its overpass then came later each year.
_DRIFT_BEGINS = {"PARASOL": 2010}


class Record:
    """``fields`` has each name's stored variable and band, and ``time`` the middle of every period."""

    def __init__(
        self, run: Location, variables: str | Sequence[str], period: str, years: Years, coarse: bool
    ) -> None:
        cube = open_cube(run, period, coarse) if period in PERIODS else None
        if cube is None or (kind := cube.attrs["period"]) not in PERIODS:
            raise InputError(f"a series needs one of these periods: {', '.join(PERIODS)}")
        first, last = period_number(cube["time"].values[[0, -1]], kind)
        step = np.arange(first, last + 1)
        start, end = period_bounds(step, kind).T
        middle = start + (end - start) // 2
        year = 1970 + middle.astype(np.int64) / (365.2425 * 86400)
        kept = np.ones(len(step), bool) if years is None else (years[0] <= year) & (year < years[-1] + 1)
        if not kept.any():
            raise InputError(f"{redact(run)}: has only the years {int(year[0])} to {int(year[-1])}")
        phase = period_number(middle[kept], "monthly-climatology") * (kind != "yearly")
        self.cube, self.calendar = cube, Calendar(step[kept], year[kept], phase)
        self.time = middle[kept].astype("M8[ns]")
        self.fields = fields_of(cube, variables or [name for name in _USUAL if name in cube])

    def read(self, cells: xr.Dataset, name: str, band: int | None = None) -> Float64:
        """A variable of some of the cube's cells, with `time` last. NaN where the cube lacks it."""
        shape = cells["cell_area"].shape
        values = np.full((len(self.time), *shape), np.nan)
        at = period_number(cells["time"].values, self.cube.attrs["period"]) - self.calendar.step[0]
        if name in cells and len(kept := np.flatnonzero((at >= 0) & (at < len(values)))):
            field = cells[name].isel(time=slice(kept[0], kept[-1] + 1))
            values[at[kept]] = (field if band is None else field.isel(wavelength=band)).values
        return np.moveaxis(values, 0, -1)

    def drift(self, hours: Float64) -> Float64:
        """The range of the yearly means of local times (series, time), less their seasonal cycle."""
        anomalies = hours - climatology(hours, self.calendar.phase)[0]
        yearly = climatology(anomalies, self.calendar.year.astype(np.int64))[0]
        return np.fmax.reduce(yearly, axis=1) - np.fmin.reduce(yearly, axis=1)

    def drift_note(self, hours: float, observed: Mask) -> str:
        """For a trend over the ``observed`` periods, in which the local time ranges over so many hours."""
        instrument = self.cube.attrs.get("instrument", "")
        begins = next((year for name, year in _DRIFT_BEGINS.items() if name in instrument.upper()), None)
        causes = []
        if begins and self.calendar.year[observed].max() >= begins:
            causes.append(f"The trend spans the drift of {instrument}'s overpass after {begins - 1}.")
        if hours >= _NOTABLE_HOURS:
            causes.append(f"The mean local time of the overpasses drifts by {hours:.1f} h.")
        return " ".join([*causes, "The aerosol's daily cycle may then look like a trend."]) if causes else ""
