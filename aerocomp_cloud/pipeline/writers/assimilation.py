"""Observations in the formats of two assimilation systems: JEDI's IODA and DART's text ``obs_seq``."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.constants import speed_of_light

from aerocomp_cloud import __version__
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.evaluation.models.ours import HOW_TO_MAKE, WAVELENGTH
from aerocomp_cloud.pipeline.writers.observations import Observable
from aerocomp_cloud.store.output import replacing
from aerocomp_cloud.store.tables.l2 import L2

_DEPTH, _ABSORPTION = "aerosolOpticalDepth", "absorptionAerosolOpticalDepth"
_IODA = {"od550aer": _DEPTH, "abs550aer": _ABSORPTION, "aod": _DEPTH, "aaod": _ABSORPTION}
# The fine components also hold the finest dust and sea salt, which the corrections take out again.
_SMOKE = Observable(
    ("od550_bc", "od550_brc", "od550_fnai"), None, ("od550_cnai", "od550_cai"), ("od550dust",)
)
_SULFATE = Observable(("od550_fnas", "od550_fawc"), None, ("od550_cnas", "od550_cawc"), ("od550ss",))
# The types of DART's obs_def_AOD_mod.f90. The four species add up to the total.
_DART = {
    "od550aer": ("NAVDAS_TOTAL", Observable(("od550aer",))),
    "od550dust": ("NAVDAS_DUST", Observable(("od550dust",))),
    "od550ss": ("NAVDAS_SEASALT", Observable(("od550ss",))),
    "smoke": ("NAVDAS_SMOKE", _SMOKE),
    "sulfate": ("NAVDAS_SULFATE", _SULFATE),
}
_DART_EPOCH_DAYS = 134_774  # from 1601 to 1970
_NO_VERTICAL, _MISSING = -2, -888888.0

Observe = Callable[[Mapping[str, Observable]], pd.DataFrame]
"""Gives the `observations` of a selection."""


def write_ioda(l2: L2, file: Location, names: Sequence[str], observe: Observe) -> None:
    """Optical depth and absorption at 550 nm and at the instrument's bands."""
    import netCDF4

    wanted, kinds, wavelengths = {}, set(), set()
    for name in _chosen(l2, {name: Observable((name,)) for name in _IODA}, names):
        spectral = enumerate(l2.labels["wavelength"].tolist())
        for band, wavelength in spectral if l2.variables[name].dims else [(None, WAVELENGTH)]:
            wanted[f"{_IODA[name]} {wavelength:g}"] = Observable((name,), band)
            kinds.add(_IODA[name])
            wavelengths.add(wavelength)
    table, nm = observe(wanted), np.array(sorted(wavelengths), float)
    attrs = {key: l2.attrs[key] for key in ("simulated", "instrument") if l2.attrs.get(key)}
    with replacing(file) as draft, netCDF4.Dataset(draft, "w") as root:

        def put(name: str, dtype: str, dims: tuple[str, ...], values: np.ndarray, units: str = "") -> None:
            fill = netCDF4.default_fillvals[dtype] if "/" in name else None
            variable = root.createVariable(name, dtype, dims, "zlib", complevel=1, fill_value=fill)
            variable.setncatts({"units": units} if units else {})
            variable[:] = values

        root.setncatts({"_ioda_layout": "ObsGroup", "_ioda_layout_version": np.int32(0)})
        root.setncatts({"ioda_object_type": "AOD", "source": f"aerocomp-cloud {__version__}", **attrs})
        for dim, dtype, size, first in (("Location", "i8", len(table), 0), ("Channel", "i4", len(nm), 1)):
            root.createDimension(dim, size)
            put(dim, dtype, (dim,), first + np.arange(size))
        for name, dtype, dim, values, units in (
            ("dateTime", "i8", "Location", table["seconds"], "seconds since 1970-01-01T00:00:00Z"),
            ("latitude", "f4", "Location", table["lat"], "degrees_north"),
            ("longitude", "f4", "Location", table["lon"], "degrees_east"),
            ("pixelCount", "i4", "Location", table["count"], "1"),
            ("sensorCentralWavelength", "f4", "Channel", nm / 1e3, "micron"),
            ("sensorCentralFrequency", "f4", "Channel", speed_of_light / (nm * 1e-9), "Hz"),
        ):
            put(f"MetaData/{name}", dtype, (dim,), np.asarray(values), units)
        dims = ("Location", "Channel")
        for kind in sorted(kinds):
            for group, end in (("ObsValue", ""), ("ObsError", "_error")):
                columns = table.reindex(columns=[f"{kind} {one:g}{end}" for one in nm]).to_numpy()
                put(f"{group}/{kind}", "f4", dims, np.ma.masked_invalid(columns), "1")
            flags = np.ma.array(np.zeros(columns.shape, int), mask=np.isnan(columns))
            put(f"PreQC/{kind}", "i4", dims, flags)


def write_dart(l2: L2, file: Location, names: Sequence[str], observe: Observe) -> None:
    """Optical depths at 550 nm. Places are in radians, and errors are variances."""
    wanted = dict(_DART[name] for name in _chosen(l2, {name: one for name, (_, one) in _DART.items()}, names))
    table = observe(wanted)
    total, number = len(table) * len(wanted), 0
    flag = "Data QC of SIMULATED values" if l2.attrs.get("simulated") else "Data QC"  # It has no comments.
    with replacing(file) as draft, open(draft, "w", encoding="ascii", newline="\n") as out:
        out.write(f" obs_sequence\nobs_type_definitions\n{len(wanted)}\n")
        out.writelines(f"{kind} {name}\n" for kind, name in enumerate(wanted, 1))
        out.write(f"num_copies: 1 num_qc: 1\nnum_obs: {total} max_num_obs: {total}\n")
        out.write(f"observation\n{flag}\nfirst: 1 last: {total}\n")
        for row in table.itertuples():
            place = f"{np.radians(row.lon % 360):.12f} {np.radians(row.lat):.12f} {_MISSING} {_NO_VERTICAL}"
            days, seconds = divmod(row.seconds, 86400)
            for kind, name in enumerate(wanted, 1):
                number, variance = number + 1, getattr(row, f"{name}_error") ** 2
                links = f"{number - 1 or -1} {number + 1 if number < total else -1} -1"
                out.write(
                    f" OBS {number}\n{getattr(row, name):.6e}\n0.0\n{links}\nobdef\nloc3d\n{place}\n"
                    f"kind\n{kind}\n{seconds} {days + _DART_EPOCH_DAYS}\n{variance:.6e}\n"
                )


def _chosen(l2: L2, offered: Mapping[str, Observable], names: Sequence[str]) -> list[str]:
    """Those that are named, or else all that the store can give."""
    if unknown := [name for name in names if name not in offered]:
        raise InputError(f"this convention has no {unknown[0]!r}; choose from {', '.join(offered)}")
    lacking = {name: sorted(set(offered[name].inputs) - l2.variables.keys()) for name in names or offered}
    found = [name for name, absent in lacking.items() if not absent]
    if not found or (names and len(found) < len(lacking)):
        absent = next(filter(None, lacking.values()))
        raise InputError(f"{l2.store}: lacks {', '.join(absent)}. {HOW_TO_MAKE}")
    return found
