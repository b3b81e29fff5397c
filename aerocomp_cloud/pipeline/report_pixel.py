"""Finding one pixel of a run, and plotting its fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.geo import grid
from aerocomp_cloud.geo.extent import Box
from aerocomp_cloud.inversion.products.variables import Quality
from aerocomp_cloud.pipeline.sample import observations_at
from aerocomp_cloud.store.freshness import behind_observations, observations_of
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.tables.l1 import L1
from aerocomp_cloud.store.tables.l2 import L2

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REACH_KM = 25.0
_DAY = np.timedelta64(1, "D")
_SECOND = np.timedelta64(1, "s")


def plot_fit(run: Location, lat: float, lon: float, time: str | np.datetime64 | None = None) -> Figure:
    """Draw measured against fitted I and DoLP, for the pixel that is nearest to a place.

    Parameters
    ----------
    run
        A run's folder.
    lat, lon
        In degrees north and east.
    time
        In UTC. It chooses the nearest overpass within a day. By default, the first overpass.

    Returns
    -------
    matplotlib.figure.Figure
        ``savefig`` writes it as PNG, PDF or SVG.

    Raises
    ------
    InputError
        If no pixel is near, the pixel has no fit, or the observations have changed since it was fitted.

    Examples
    --------
    >>> ac.plot_fit("demo", 14.6, -16.6).savefig("fit.png")
    """
    from aerocomp_cloud.api import radiances
    from aerocomp_cloud.figures.fit import draw_fit
    from aerocomp_cloud.store.tables.datasets import from_observations

    output = Folder(run)
    l2 = L2(output)
    pixel = _nearest(l2, lat, lon, time)
    flags = ", ".join(str(flag.name).lower().replace("_", " ") for flag in Quality(int(pixel["quality"])))
    place = f"{pixel['lat']:.3f}, {pixel['lon']:.3f} at {pixel['time']}Z"
    if not np.isfinite(pixel["state"]).all():
        raise InputError(f"{output}: the pixel at {place} has no fit ({flags})")
    l1 = L1(observations_of(output))
    if l1.attrs.get("lineage") != l2.attrs.get("lineage", l1.attrs.get("lineage")):
        raise InputError(
            f"{output}: {behind_observations(l2.attrs, l1.attrs)}, so its fits cannot be drawn against them"
        )
    observed = observations_at(l1, l2, pixel["time"][None], pixel["lat"][None], pixel["lon"][None])

    observations = from_observations(observed)
    results = observations[["time", "lat", "lon"]].assign(state=(("pixel", "unknown"), pixel["state"][None]))
    fitted = radiances(results.assign_attrs(recipe=l2.attrs["recipe"]), observations)
    band = np.abs(l2.labels["wavelength"] - 560).argmin()
    title = (
        f"{'SIMULATED ' if l2.attrs.get('simulated') else ''}{observed.instrument.name} pixel {place}: "
        f"{flags or 'good fit'}\nAOD {pixel['aod'][band]:.2f} at {l2.labels['wavelength'][band]:g} nm; "
        f"misfit {100 * pixel['residual']:.1f} % in I and {pixel['residual_dolp']:.4f} in DoLP"
    )
    return draw_fit(observed, [fitted[name].values for name in "iqu"], title)


def typical_pixel(l2: L2) -> tuple[float, float, np.datetime64]:
    """The place and time of the median fit among the store's first pixels."""
    pixels = next(l2.batches(["residual"], size=4096))
    middle = np.argsort(pixels["residual"])[np.isfinite(pixels["residual"]).sum() // 2]
    return float(pixels["lat"][middle]), float(pixels["lon"][middle]), pixels["time"][middle]


def _nearest(l2: L2, lat: float, lon: float, time: str | np.datetime64 | None) -> dict[str, Any]:
    if not (abs(lat) <= 90 and -180 <= lon <= 360):
        raise InputError(
            f"{lat:g}, {lon:g} is no place: give the latitude and then the longitude, in degrees"
        )
    when = _parse_time(time)
    span = None if when is None else (when - _DAY, when + _DAY)
    near = list(l2.batches([], _around(lat, lon, REACH_KM), span))
    if not near:
        west, south, east, north = l2.bounds
        raise InputError(
            f"{l2.store}: no pixel within {REACH_KM:g} km of {lat:g}, {lon:g}"
            f"{'' if when is None else f' and a day of {when}Z'}. Its pixels lie at latitudes {south:.2f} to "
            f"{north:.2f} and longitudes {west:.2f} to {east:.2f}"
        )
    lats, lons, times = (np.concatenate([batch[name] for batch in near]) for name in ("lat", "lon", "time"))
    distance = np.linalg.norm(grid.position_km(lats, lons) - grid.position_km(lat, lon), axis=-1)
    if when is None:
        best = np.lexsort((times, distance))[0]
    else:  # First the overpass, whose pixels' times differ by minutes; then the place.
        gap = np.abs(times - when)
        best = np.lexsort((gap, distance, gap > gap.min() + np.timedelta64(10, "m")))[0]
    if "state" not in l2.variables:
        raise InputError(f"{l2.store}: lacks the variable 'state', from which a fit is drawn")
    names = ["state", "quality", "aod", "residual", "residual_dolp"]
    box, second = _around(lats[best], lons[best], 1e-4), (times[best], times[best] + _SECOND)
    return {name: values[0] for name, values in next(l2.batches(names, box, second)).items()}


def _around(lat: float, lon: float, reach_km: float) -> Box:
    down = float(np.degrees(reach_km / grid.EARTH_RADIUS_KM))
    across = min(down / max(np.cos(np.radians(lat)), 1e-9), 179.0)
    west, east = ((lon + side + 180) % 360 - 180 for side in (-across, across))
    return west, max(lat - down, -90), east, min(lat + down, 90)


def _parse_time(time: str | np.datetime64 | None) -> np.datetime64 | None:
    from aerocomp_cloud.common.dates import parse_times

    if time is None:
        return None
    try:
        when = np.array(parse_times([time]) if isinstance(time, str) else [time], "datetime64[s]")[0]
    except ValueError as error:
        raise InputError(f"the pixel's time: {error}") from None
    if np.isnat(when):
        raise InputError(f"the pixel's time: {time!r} is not a date, such as 2008-01-04T13:20")
    # A bare date means that day, not the evening before.
    return when + _DAY.astype("timedelta64[s]") // 2 if when == when.astype("datetime64[D]") else when
