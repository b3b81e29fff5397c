"""The retrieval's setting of the solver against the accurate one, and its Jacobians against differences."""

from dataclasses import replace

import numpy as np

from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.transfer import layout
from aerocomp_cloud.transfer.geometry import air_depth
from aerocomp_cloud.transfer.settings import TransferSettings
from benchmarks.accuracy.patches import Patches
from benchmarks.accuracy.scores import rms

MAX_ZENITH_DEG = 70.0


def setting_errors(pixels: int, land_fraction: float, reference: TransferSettings) -> dict[str, float]:
    """Random aerosol and surfaces, with an AOD up to 2 at 565 nm, and random angles up to 70 degrees."""
    retrieval, random = Retrieval(RetrievalSettings(), PARASOL), np.random.default_rng(0)
    blank, state = Patches(pixels, land_fractions=(land_fraction,), aod=(0.05, 2.8)).pixels(retrieval)
    shapes = {"sza": (pixels, 1, 1), "vza": (pixels, 1, blank.i.shape[2])}
    angles = {name: blank.i * random.uniform(0, MAX_ZENITH_DEG, shape) for name, shape in shapes.items()}
    blank = replace(blank, **angles, raa=blank.i * random.uniform(0, 360, shapes["vza"]))
    ours, accurate = (
        np.array(one.model(blank, state[:, one.space.used]))
        for one in (retrieval, Retrieval(RetrievalSettings(transfer=reference), PARASOL))
    )
    intensity, polarisation = ours[0] / accurate[0] - 1, ours[1:] / ours[0] - accurate[1:] / accurate[0]
    return {
        "I RMS": rms(intensity),
        "I largest": float(np.abs(intensity).max()),
        "Q/I and U/I RMS": rms(polarisation),
    }


def jacobian_error(settings: RetrievalSettings, land_fraction: float, pixels: int = 3) -> float:
    """The largest difference from central differences, relative to each parameter's largest derivative."""
    # With a loose tolerance the number of orders can change inside a difference.
    converged = settings.model_copy(update={"transfer": TransferSettings(tolerance=1e-7)})
    retrieval = Retrieval(converged, PARASOL)
    blank, state = Patches(pixels, land_fractions=(land_fraction,)).pixels(retrieval)
    forward, parameters = retrieval.forward, retrieval.space.forward_parameters(state)
    # Sea salt's k lies at the table's edge, where a central difference has no lower side.
    k = parameters[..., layout.IMAGINARY : forward.first_volume : layout.PER_MODE]
    np.maximum(k, 8e-5, out=k)
    depth = air_depth(PARASOL.wavelengths_nm, blank.pressure)
    scenes = forward.scenes((blank.sza, blank.vza, blank.raa), True, depth, land_fraction)
    jacobian, worst = forward.linearise(scenes, parameters)[1], 0.0
    for place in np.unique(forward.wanted.places):
        step = np.zeros_like(parameters)
        is_real_index = place in range(layout.REAL, forward.first_volume, layout.PER_MODE)
        size = np.abs(parameters[..., place]).max().round(9) or 0.5
        step[..., place] = 2e-4 if is_real_index else 5e-3 * size
        # The longer step may straddle a kink, as where the glint's series is cut off at steep slopes.
        differences = [
            (forward.radiances(scenes, parameters + one) - forward.radiances(scenes, parameters - one))
            / (2 * one[..., place, None, None])
            for one in (step, step / 20)
        ]
        error = np.abs(jacobian[..., place] - differences).min(0).max()
        worst = max(worst, error / max(np.abs(differences[0]).max(), 1e-12))
    return float(worst)
