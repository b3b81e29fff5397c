"""What a granule is and holds."""

from typing import Any

import numpy as np

from aerocomp_cloud.common.files import Location
from aerocomp_cloud.readers.satellite.granules import describe, read_granule
from aerocomp_cloud.readers.satellite.model import Granule, Reading
from aerocomp_cloud.readers.satellite.settings import IngestSettings


def inspect_granule(
    source: Location | Granule, settings: IngestSettings | None = None, *, headers_only: bool = False
) -> dict[str, Any]:
    """Describe a granule in plain values, and say what ingest would keep of it.

    Parameters
    ----------
    source
        A file, a URL or a `Granule`.
    settings
        The ``ingest`` section of a `Recipe`. None gives the defaults.
    headers_only
        Read only the headers. Otherwise the whole granule is streamed through the screening.

    Returns
    -------
    dict
        The ``format``, ``instrument``, ``wavelengths_nm``, ``start`` and ``end`` (UTC) and ``pixels``, with
        what the screening found. ``bbox`` is west, south, east and north of the usable pixels, in degrees;
        west exceeds east across the date line.

    Raises
    ------
    InputError
        If the file is absent, damaged or of no known format.

    Examples
    --------
    >>> summary = ac.inspect_granule(min(Path("demo/simulated/granules").iterdir()))
    >>> summary["instrument"], summary["polarised_nm"]
    ('PARASOL', [490.0, 670.0, 865.0])
    """
    granule = source if isinstance(source, Granule) else describe(source, settings)
    instrument = granule.instrument
    bands = list(instrument.wavelengths_nm)
    summary = {
        "file": granule.name,
        "format": granule.format,
        "identity": granule.identity,
        "instrument": instrument.name,
        "wavelengths_nm": bands,
        "polarised_nm": [band for band, has in zip(bands, instrument.polarised, strict=True) if has],
        "start": f"{granule.start}Z",
        "end": f"{granule.end}Z",
        "pixels": granule.pixels,
        **granule.details,
    }
    return summary if headers_only else summary | _contents(granule, Reading(settings or IngestSettings()))


def _contents(granule: Granule, reading: Reading) -> dict[str, Any]:
    overpasses: set[int] = set()
    views = np.zeros(len(granule.instrument.wavelengths_nm), np.int64)
    usable, land, extremes, meridians = 0, 0.0, [], []
    for pixels in read_granule(granule, reading):
        usable += len(pixels)
        land += float(pixels.land_fraction.sum())
        overpasses.update(np.unique(pixels.overpass).tolist())
        views = np.maximum(views, np.isfinite(pixels.i).sum(2).max(0))
        extremes += [pixels.lat.min(), pixels.lat.max()]
        meridians.append(np.unique(pixels.lon.round(2)))
    found: dict[str, Any] = {"usable_pixels": usable, "overpasses": len(overpasses)}
    if usable:
        lon = np.unique(np.concatenate(meridians))
        # The box leaves out the widest gap in longitude.
        last = int(np.diff(lon, append=lon[0] + 360).argmax())
        box = (lon[(last + 1) % len(lon)], min(extremes), lon[last], max(extremes))
        found |= {"bbox": [round(float(edge), 2) for edge in box], "most_views": views.tolist()}
        found["land_fraction"] = round(land / usable, 3)
    return found | {"screened": dict(reading.screened), "warnings": list(reading.warnings.values())}
