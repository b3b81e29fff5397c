"""The series of points and regions, with their anomalies and trends."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, redact
from aerocomp_cloud.evaluation.region_tables import region_statistics
from aerocomp_cloud.evaluation.series.record import TOO_SHORT, Record
from aerocomp_cloud.evaluation.series.trends import climatology, fit_trends
from aerocomp_cloud.geo.periods import period_label
from aerocomp_cloud.geo.points import Point, make_point, parse_point
from aerocomp_cloud.store.objects.folder import Folder, naming_damage
from aerocomp_cloud.store.tables.l3 import find_cube, open_point

_MEASURED = ["mean", "error", "sampling_error", "days", "coverage", "period_covered", "local_time"]
_log = logging.getLogger(__name__)


def series(
    run: Location,
    *,
    point: str | tuple[float, float] | None = None,
    region: str | Sequence[str] = (),
    variables: str | Sequence[str] = (),
    period: str = "monthly",
    years: tuple[int, int] | None = None,
    coarse: bool = False,
) -> pd.DataFrame:
    """Give a point's or a region's means through time, with their errors, anomalies and trend.

    Parameters
    ----------
    run
        A run's folder, a published version, or one cube.
    point
        (lat, lon) in degrees, or ``LAT,LON``. It stands for the cell that holds it.
    region
        One or several, as for `region_statistics`.
    variables
        Such as ``mass_bc`` or ``aod_443``. By default ``od550aer``, ``mass_bc`` and ``mass_dust``.
    period
        ``monthly``, ``seasonal``, ``yearly`` or ``daily``.
    years
        The first and the last year. By default, all.
    coarse
        Read the coarse copy.

    Returns
    -------
    pandas.DataFrame
        One row for each place, variable and period, empty periods included. ``mean``, its ``error`` and
        ``sampling_error``, ``climatology`` and ``anomaly`` are in the row's ``units``, and ``local_time`` in
        hours. Each row of a series repeats its ``trend`` and ``trend_error``, in those units per year,
        ``trend_significant`` and a ``note``.

    Raises
    ------
    InputError
        If no place is given, a place, period or variable is unknown, or nothing was observed there.

    Examples
    --------
    >>> table = ac.series("demo", region="sahel", variables="mass_bc")
    >>> table.loc[0, ["period", "variable", "units"]].tolist()
    ['2008-02', 'mass_bc', 'kg m-2']
    """
    if point is None and not region:
        raise InputError("a series needs a place: give --point LAT,LON or --region")
    where = parse_point(point) if isinstance(point, str) else None if point is None else make_point(*point)
    if point is not None and where is None:
        raise InputError(f"point {point!r}: give LAT,LON in degrees, such as 14.6,-16.6")
    record = Record(run, variables, period, years, coarse)
    kind = record.cube.attrs["period"]
    labels = [period_label(time, kind) for time in record.time]
    places = []
    if where:
        with naming_damage(Folder(run)):
            cell = open_point(find_cube(run, period, coarse), *where)
            centre = Point(float(cell["lat"]), float(cell["lon"]))
            places = [(centre.name, name, rows.set_axis(labels)) for name, rows in _of_cell(record, cell)]
    if region:
        table = region_statistics(run, region, periods=kind, variables=list(record.fields), coarse=coarse)
        for (name, variable), rows in table.groupby(["region", "variable"], sort=False):
            places.append((str(name), str(variable), rows.set_index("period")[_MEASURED].reindex(labels)))
    elif "simulated" in record.cube.attrs:
        _log.warning("This run was made from SIMULATED data.")
    if not any(rows["mean"].notna().any() for _, _, rows in places):
        advice = "" if coarse or region else "; --coarse takes a larger cell"
        raise InputError(f"{redact(run)}: nothing was observed at {places[0][0]} in those years{advice}")
    return pd.concat([_analysed(record, *place) for place in places], ignore_index=True)


def _of_cell(record: Record, cell: xr.Dataset) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each variable's `_MEASURED` columns."""
    shared = {name: record.read(cell, name) for name in ("days", "period_covered", "local_time")}
    shared["coverage"], factor = record.read(cell, "observed_fraction"), record.read(cell, "sampling_factor")
    for variable, (name, band) in record.fields.items():
        own = {"mean": record.read(cell, name, band), "error": record.read(cell, f"{name}_error", band)}
        if f"{name}_sampling_error" in cell:
            own["sampling_error"] = record.read(cell, f"{name}_sampling_error", band)
        else:
            own["sampling_error"] = record.read(cell, f"{name}_std", band) * factor
        yield variable, pd.DataFrame(shared | own)[_MEASURED]


def _analysed(record: Record, place: str, variable: str, rows: pd.DataFrame) -> pd.DataFrame:
    values, hours = (rows[column].to_numpy(np.float64)[None] for column in ("mean", "local_time"))
    usual, count = climatology(values, record.calendar.phase)
    trend = fit_trends(values, record.calendar)
    is_fitted = np.isfinite(trend.slope[0])
    heading = {
        "time": record.time,
        "period": rows.index,
        "place": place,
        "variable": variable,
        "units": record.cube[record.fields[variable][0]].attrs["units"],
    }
    derived = {
        "climatology": usual[0],
        "climatology_count": count[0],
        "anomaly": (values - usual)[0],
        "trend": trend.slope[0],
        "trend_error": trend.error[0],
        "trend_significant": trend.is_significant[0],
        "simulated": "simulated" in record.cube.attrs,
        "note": record.drift_note(record.drift(hours)[0], np.isfinite(values[0])) if is_fitted else TOO_SHORT,
    }
    return pd.DataFrame(heading | {name: rows[name].to_numpy() for name in rows} | derived)
