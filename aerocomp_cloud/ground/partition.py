"""Eight components from size distribution, refractive index and humidity (Zhang et al. 2020)."""

import re
from typing import Any

import numpy as np
import xarray as xr

from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.common.blas import one_blas_thread
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location
from aerocomp_cloud.common.text import parse_table
from aerocomp_cloud.ground import chemistry, modes, series
from aerocomp_cloud.ground.records import (
    assemble,
    first_known,
    is_thin,
    require,
    scalar,
    spectral,
    variable,
    with_note,
)
from aerocomp_cloud.optics.tables import IMAGINARY_RANGE, REAL_RANGE
from aerocomp_cloud.readers.photometer.aeronet import (
    RADII_UM,
    Sources,
    join_records,
    parse_aeronet,
    read_each,
)
from aerocomp_cloud.readers.photometer.aeronet_text import measurements

MODAL_COLUMNS = ("n_fine", "k_fine_440", "k_fine", "n_coarse", "k_coarse_440", "k_coarse")
_NEEDED = ("size_distribution", "n", "k")
_MODES = {"fine": chemistry.FINE, "coarse": chemistry.COARSE}
_HIGHEST_HUMIDITY = 0.99  # growth has no bound at 1
_POOR_CHI2 = 0.02  # about 0.09 in n at every band, or half of k = 0.02
_POOR_SPLIT = 0.15
_BLOCK = 500  # records at a time, so that their optics stay in the cache


def ground_partition(
    sources: Sources | xr.Dataset,
    rh: float | Location | None = None,
    *,
    insoluble_ratio: float | None = None,
    wsom_ratio: tuple[float, float] = chemistry.WSOM_RATIO,
    strict: bool = False,
) -> xr.Dataset:
    """Split each AERONET record's refractive index into eight components (Zhang et al. 2020).

    Parameters
    ----------
    sources
        AERONET's inversions: files, or what `read_aeronet` made of them. A CSV of modal indices among the
        files takes the place of the split into modes.
    rh
        A relative humidity from 0 to 1, or a CSV of ``time,rh``.
    insoluble_ratio
        Fixes the fine mode's dry insoluble over soluble volume, which is otherwise fitted.
    wsom_ratio
        The lowest and highest volume of soluble over insoluble organic matter.
    strict
        Make a file that cannot be read an error. Otherwise it is named in ``attrs["notes"]``.

    Returns
    -------
    xarray.Dataset
        For each ``record``, the components' volumes (mm3 m-2) and masses (kg m-2), and a ``quality`` that is
        0 for a good fit.

    Raises
    ------
    InputError
        If a ratio or the humidity is impossible, or the files lack sizes or refractive indices.

    Examples
    --------
    >>> parts = ac.ground_partition("out/simulated.all", rh=0.6)
    >>> parts.mass_bc.dims, parts.mass_bc.units
    (('record',), 'kg m-2')
    """
    if insoluble_ratio is not None and not 0 < insoluble_ratio < np.inf:
        raise InputError(f"the insoluble ratio must be a positive number, not {insoluble_ratio}")
    if not 0 <= wsom_ratio[0] <= wsom_ratio[1] < np.inf:
        raise InputError(f"the WSOM ratio needs bounds with 0 <= low <= high, not {wsom_ratio}")
    records = sources if isinstance(sources, xr.Dataset) else _read(sources, strict)
    if not set(MODAL_COLUMNS) <= set(records):
        require(records, _NEEDED, "partition")
    elif not {"size_distribution", "volume_fine", "volume_coarse"} & set(records):
        note = "Fractions only: no columns volume_fine and volume_coarse, and no size distribution (.siz)"
        records = with_note(records, note)
    return _partition(records, rh, insoluble_ratio, wsom_ratio)


@one_blas_thread()
def _partition(
    records: xr.Dataset,
    rh: float | Location | None,
    insoluble_ratio: float | None,
    wsom_ratio: tuple[float, float],
) -> xr.Dataset:
    count = records.sizes["record"]
    moisture, gap = series.humidity_at(records, rh)
    if rh is not None and np.isnan(moisture).all():
        records = with_note(records, "No components: the humidity table covers no record's site and time")

    total = spectral(records, "n") + 1j * np.abs(spectral(records, "k"))
    limited = np.clip(total.real, *REAL_RANGE) + 1j * np.clip(total.imag, 1e-5, IMAGINARY_RANGE[1])
    bins, sized, negative = _bin_volumes(records)
    parts = np.column_stack([scalar(records, name) for name in MODAL_COLUMNS]).reshape(count, 2, 3)
    given = ~np.isnan(parts).all(axis=(1, 2))
    sigma, residual, aod_440 = np.full((count, 2), np.nan), np.full(count, np.nan), np.full(count, np.nan)
    for rows in _blocks(~given & sized & ~np.isnan(total).any(axis=1)):
        optics = modes.ModalOptics(bins[rows])
        parts[rows], sigma[rows], residual[rows] = modes.split_index(optics, limited[rows])
        aod_440[rows] = optics(limited[rows, None])[:, 0, 0]

    capped = np.minimum(moisture, _HIGHEST_HUMIDITY)
    variables = {"relative_humidity": variable(moisture, "1", "relative humidity")}
    modal = np.full((count, 2, 4), complex(np.nan, np.nan))
    chi2 = np.full((count, 2), np.nan)
    for place, (mode, components) in enumerate(_MODES.items()):
        fractions = np.full((count, len(components)), np.nan)
        for rows in _blocks(~np.isnan(parts[:, place]).any(axis=1) & ~np.isnan(capped), 8 * _BLOCK):
            index = modes.spectrum(parts[rows, place])
            fractions[rows], chi2[rows, place] = (
                chemistry.fit_fine(index, capped[rows], insoluble_ratio, wsom_ratio)
                if mode == "fine"
                else chemistry.fit_coarse(index, capped[rows])
            )
            modal[rows, place] = chemistry.mixture_index(components, fractions[rows])
        volume = first_known(scalar(records, f"volume_{mode}"), 1000 * bins[:, place].sum(axis=1))
        variables |= _amounts(mode, volume, fractions)
        for name, values in zip(MODAL_COLUMNS[3 * place :], parts[:, place].T, strict=False):
            part = "real" if name.startswith("n") else "imaginary"
            variables[name] = variable(values, "1", f"{part} refractive index of the {mode} mode")
        variables[f"n_{mode}_sigma"] = variable(sigma[:, place], "1", f"standard deviation of n_{mode}")
        variables[f"chi2_{mode}"] = variable(chi2[:, place], "1", f"misfit of the {mode} mode's index")

    recomputed = np.full((count, 4), complex(np.nan, np.nan))
    inside = (modal.real <= REAL_RANGE[1]) & (modal.imag <= IMAGINARY_RANGE[1])
    for rows in _blocks(sized & inside.all(axis=(1, 2))):
        recomputed[rows] = modes.merge_indices(modes.ModalOptics(bins[rows]), modal[rows])
    variables |= {
        "split_residual": variable(residual, "1", "relative misfit of the split into modes"),
        "n_aeronet": variable(spectral(records, "n"), "1", "real refractive index, as read"),
        "k_aeronet": variable(spectral(records, "k"), "1", "imaginary refractive index, as read"),
        "n_recomputed": variable(recomputed.real, "1", "real refractive index of the components"),
        "k_recomputed": variable(recomputed.imag, "1", "imaginary refractive index of the components"),
    }
    total_volume = variables["volume_fine"].values + variables["volume_coarse"].values
    faults = {
        "missing_input": np.isnan(parts).any(axis=(1, 2)) | np.isnan(total_volume),
        "thin_aerosol": is_thin(records, aod_440),
        "unphysical_input": negative | (~given & (np.abs(limited - total) > 1e-4).any(axis=1)),
        "no_humidity": np.isnan(moisture),
        "humidity_gap": gap,
        "humidity_capped": moisture > _HIGHEST_HUMIDITY,
        "poor_split": residual > _POOR_SPLIT,
        "poor_fit_fine": chi2[:, 0] > _POOR_CHI2,
    }
    remarks: dict[str, Any] = {
        "poor_fit_coarse": chi2[:, 1] > _POOR_CHI2,
        "index_on_bound": np.isin(total.real, modes.REAL_BOUNDS).any(axis=1),
        "modal_indices_given": given,
    }
    settings = {"insoluble_ratio": insoluble_ratio or "fitted", "wsom_ratio": list(wsom_ratio)}
    return assemble(records, variables, faults, remarks, method="partition (Zhang et al. 2020)", **settings)


def _blocks(wanted: Mask, size: int = _BLOCK) -> list[np.ndarray]:
    rows = np.flatnonzero(wanted)
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _amounts(mode: str, volume: Float64, fractions: Float64) -> dict[str, xr.Variable]:
    amounts = {f"volume_{mode}": variable(volume, "mm3 m-2", f"volume of the {mode} mode")}
    for component, fraction in zip(_MODES[mode], fractions.T, strict=True):
        name, what = component.name, component.long_name
        amounts[f"fraction_{name}"] = variable(fraction, "1", f"volume fraction of {what} in its mode")
        amounts[f"volume_{name}"] = variable(volume * fraction, "mm3 m-2", f"volume of {what}")
        mass = volume * fraction * component.density * 1e-6
        amounts[f"mass_{name}"] = variable(mass, "kg m-2", f"mass of {what}")
    return amounts


def _bin_volumes(records: xr.Dataset) -> tuple[Float64, Mask, Mask]:
    """Volumes by mode and bin (um3 um-2), whether they can be used, and whether any was negative."""
    distribution = np.full((records.sizes["record"], len(RADII_UM)), np.nan)
    if "size_distribution" in records:
        distribution = records["size_distribution"].values
    inflection = scalar(records, "inflection_radius")
    inflection = np.where(inflection > 0, inflection, modes.DEFAULT_INFLECTION_UM)
    bins = modes.modal_volumes(np.maximum(distribution, 0), inflection)
    return bins, bins.sum(axis=(1, 2)) > 0, np.fmin.reduce(distribution, axis=1) < 0


def _read(sources: Sources, strict: bool) -> xr.Dataset:
    parts, notes = read_each(sources, _parse, strict)
    # A table of modal indices need not name the site, or the averaging, that the other files share.
    for key, default in (("site", ""), ("averaging", "none")):
        named = {label for part in parts for label in part[key].values} - {""}
        shared = named.pop() if len(named) == 1 else default
        parts = [part.assign_coords({key: part[key].where(part[key] != "", shared)}) for part in parts]
    return join_records(parts, notes)


def _parse(text: str, name: str) -> xr.Dataset:
    """An AERONET file, or a table of modal indices."""
    if not re.search(r"n[_ ]fine", text[:20_000], re.IGNORECASE):
        return parse_aeronet(text, name, _NEEDED)
    table = parse_table(text, name, MODAL_COLUMNS)
    columns = {}
    for column in (*MODAL_COLUMNS, *filter(table.find, ("volume_fine", "volume_coarse"))):
        low, high = {"n": (1.0, 3.0), "k": (0.0, 1.0)}.get(column[0], (0.0, np.inf))
        columns[column] = measurements(table, column, low, high, f"is outside {low:g} to {high:g}")
    if table.find(*series.HUMIDITY_COLUMNS):
        columns["relative_humidity"] = series.humidity_column(table)
    unknown = np.full(len(table), np.nan)
    time = series.time_column(table) if table.find(*series.TIME_COLUMNS) else unknown.astype("M8[ns]")
    places: dict[str, np.ndarray] = {"time": time}
    for key in ("site", "averaging"):
        places[key] = np.array(table.texts(key) if table.find(key) else [""] * len(table), dtype=object)
    for key in ("lat", "lon", "elevation", "level"):
        places[key] = table.numbers(key) if table.find(key) else unknown
    records = xr.Dataset({key: ("record", values) for key, values in (columns | places).items()})
    return records.set_coords(places)
