"""Estimating an instrument's gains from a finished run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aerocomp_cloud.api import recorded_settings
from aerocomp_cloud.calibration.estimate import estimate_gains
from aerocomp_cloud.calibration.findings import MOST_UNMODELLED, as_recipe, judge
from aerocomp_cloud.calibration.terms import Terms
from aerocomp_cloud.common.arrays import Int64
from aerocomp_cloud.common.bands import nearest_band
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.common.files import Location, filesystem, redact
from aerocomp_cloud.common.gains import CURVES, CalibrationSettings, of_bands
from aerocomp_cloud.common.text import read_text
from aerocomp_cloud.inversion.products.variables import Quality, state_names
from aerocomp_cloud.pipeline.runtime.ledger import Ledger
from aerocomp_cloud.pipeline.sample import read_pairs, some_of, spread_rows
from aerocomp_cloud.readers.ancillary.priors import read_prior_maps
from aerocomp_cloud.recipe.model import MAX_BYTES
from aerocomp_cloud.recipe.text import parse_yaml
from aerocomp_cloud.store.objects.folder import Folder, reaching
from aerocomp_cloud.store.output import check_target, replacing
from aerocomp_cloud.store.tables.l1 import L1
from aerocomp_cloud.store.tables.l2 import L2

SCENES = ("auto", "sea", "land", "all")
LEAST_PIXELS, MOST_PIXELS = 10, 20_000
_STRETCHES, _LENGTH = 128, 512
_ENOUGH_SEA = 50
_ANCHOR_NM = 865  # As in ocean colour, whose vicarious gains are relative to the near infrared.


def calibrate(
    run: Location,
    output: Location | None = None,
    *,
    by: Sequence[str] = (),
    hold: Sequence[float] = (),
    scenes: str = "auto",
    pixels: int = 1000,
) -> dict[str, Any]:
    """Estimate the gain of each band from a run's own pixels.

    Parameters
    ----------
    run
        A run's folder.
    output
        A ``.yaml`` file, which gets the gains as a recipe.
    by
        Adds curves by ``view_zenith`` or ``date``.
    hold
        Wavelengths, in nm, whose gains are trusted and stay as they are.
    scenes
        ``sea``, ``land`` or ``all``. ``auto`` takes the sea if there is enough of it.
    pixels
        At most this many of the clearer ones are refitted.

    Returns
    -------
    dict
        ``bands`` lists each band's ``wavelength`` in nm, its ``gain`` (the factor that the measured radiance
        needs, further to the run's own), its ``error`` (one standard deviation) and a ``verdict``.
        ``calibration`` is the section for the next recipe, and includes the run's own factors.

    Raises
    ------
    InputError
        If an argument is impossible, or the folder holds no results or too few suitable pixels.

    Examples
    --------
    >>> found = ac.calibrate("demo", "gains.yaml", hold=[865], pixels=20)
    >>> found["calibration"]["gains"][865], ac.load_recipe("gains.yaml").calibration.gains[865]
    (1.0, 1.0)
    """
    curves = {word.replace("-", "_") for word in ([by] if isinstance(by, str) else by)}
    if unknown := sorted(curves - set(CURVES)):
        raise InputError(f"gains can vary by {' or '.join(CURVES)}, not by {unknown[0]!r}")
    if scenes not in SCENES:
        raise InputError(f"scenes must be one of {', '.join(SCENES)}, not {scenes!r}")
    if not LEAST_PIXELS <= pixels <= MOST_PIXELS:
        raise InputError(f"pixels must be from {LEAST_PIXELS} to {MOST_PIXELS:,}, not {pixels}")
    if output is not None:
        check_target(output, (".yaml", ".yml"))
        _refuse_a_recipe(output)
    folder = Folder(run)
    if folder.name == "l2.zarr":
        folder = folder.parent
    with reaching(folder):
        l2 = L2(folder)
        l1 = L1(Ledger(folder)["ingest"].get("l1") or folder)
    rows, scenes = _suitable(l2, scenes)
    observations, results = read_pairs(l1, l2, some_of(rows, pixels), ["state"])
    settings, bands = recorded_settings(l2.attrs), l1.instrument.wavelengths_nm
    now, maps = read_prior_maps(settings)
    for name, source in settings.inversion.prior_files().items():
        if source != now.inversion.prior_files()[name]:
            raise InputError(f"{source.label}: has changed since it gave the run its prior of {name}")
    held = [nearest_band(wavelength, bands, "hold") for wavelength in hold]
    stray = [band for band, _ in of_bands(dict.fromkeys(settings.inversion.noise.stray_light), bands)]
    terms = Terms(observations, [curve for curve in CURVES if curve in curves], held, stray)

    from aerocomp_cloud.inversion.retrieval import Retrieval  # Loading the kernels takes seconds.

    # A free cloud would take up a part of every gain.
    alone = settings.inversion.model_copy(update={"multi_pixel": False, "clouds": False})
    plain = settings.model_copy(update={"inversion": alone, "calibration": CalibrationSettings()})
    retrieval, start = Retrieval(plain, l1.instrument).with_priors(maps), None
    stored, needed = l2.root["unknown"].attrs["names"].split(), state_names(plain, l1.instrument)
    if set(needed) <= set(stored):  # An earlier release's state may lack some.
        start = results["state"][:, [stored.index(name) for name in needed]]
    estimate = estimate_gains(retrieval, observations, start, terms, settings.calibration)
    if doubted := estimate.unmodelled > MOST_UNMODELLED and not held:
        anchor = int(np.abs(np.subtract(bands, _ANCHOR_NM)).argmin())
        terms = Terms(observations, list(terms.knots), [anchor], stray)
        estimate = estimate_gains(retrieval, observations, start, terms, settings.calibration)
    used = np.isfinite(estimate.residuals).any((1, 2))
    findings = {
        "instrument": l1.instrument.name,
        "simulated": bool(l2.attrs.get("simulated")),
        "scenes": {"all": "land and sea"}.get(scenes, scenes),
        "pixels": int(used.sum()),
        "overpasses": len(np.unique(observations.overpass[used])),
    } | judge(estimate, terms, settings.calibration, doubted)
    if output is not None:
        with replacing(output) as draft:
            draft.write_text(as_recipe(findings), encoding="utf-8")
    return findings


def _refuse_a_recipe(output: Location) -> None:
    """Earlier gains may be replaced, but not a file that holds other settings."""
    storage, path = filesystem(output)
    if storage.exists(path):
        held = parse_yaml(read_text(output, MAX_BYTES) + "\n", redact(output)) or {}
        if not isinstance(held, dict) or held.keys() - {"calibration"}:
            raise InputError(f"{redact(output)}: holds more than gains, which is kept; choose another name")


def _suitable(l2: L2, scenes: str) -> tuple[Int64, str]:
    """The rows with the least aerosol among the cloud-free ones of some scenes, and what those are."""
    rows = spread_rows(l2, _STRETCHES, _LENGTH)
    columns = l2.read(["quality", "land_fraction", "aod"], rows)
    # Poor fits stay in: a wrong gain makes them.
    clear = columns["quality"] & (Quality.FAILED | Quality.SUSPECTED_CLOUD).value == 0
    land = columns["land_fraction"]
    if scenes == "auto":
        scenes = "sea" if (clear & (land == 0)).sum() >= min(_ENOUGH_SEA, max(clear.sum(), 1)) else "all"
    chosen = np.flatnonzero(clear & {"sea": land == 0, "land": land == 1, "all": True}[scenes])
    if len(chosen) < LEAST_PIXELS:
        raise InputError(
            f"{l2.store}: gains need {LEAST_PIXELS} cloud-free pixels"
            f"{'' if scenes == 'all' else ' of ' + scenes}, and there are {len(chosen)}"
        )
    clearest = np.argsort(columns["aod"][chosen].mean(1), kind="stable")
    return rows[chosen[clearest[: max(2 * len(chosen) // 3, _ENOUGH_SEA)]]], scenes
