"""`aerocomp validate` on a whole run whose pixels were simulated from a real site's own record.

    python benchmarks/validation.py AERONET_AOD_FILE [PLOT.png]

For each day on which the site measured near PARASOL's overpass, 3 x 3 pixels get the site's AOD at 440 and
870 nm. Their noisy radiances are written as granules, ingested, retrieved and validated. The radiances come
from our own forward model, so this checks the chain and not the physics.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from aerocomp_cloud import read_aeronet, validate
from aerocomp_cloud.evaluation.stations.statistics import at_wavelength
from aerocomp_cloud.figures.validation import plot_validation, save_figure
from aerocomp_cloud.geo import grid
from aerocomp_cloud.inversion.products.propagation import aerosol_quantities
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.pipeline.run import ingest, retrieve
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.recipe.model import load_recipe
from aerocomp_cloud.simulation.orbit import overpass_time, unmeasured
from aerocomp_cloud.simulation.scene import measure
from aerocomp_cloud.simulation.writers.granules import write_granules


def simulate_and_run(path, folder, most_days=None):
    """Leave a run in ``folder``, and return the site's mean AOD at each overpass, by channel."""
    records = read_aeronet(path)
    lat, lon = float(records["lat"][0]), float(records["lon"][0])
    aod = records["aod_measured"].to_pandas().set_index(records["time"].values)
    passes = overpass_time(np.unique(records["time"].values.astype("M8[D]")), lon, np.zeros(1))
    means = {time: aod[abs(aod.index - time) <= pd.Timedelta("30min")].mean() for time in passes}
    truth = pd.DataFrame(means).T.dropna(subset=[440, 870])[:most_days]

    retrieval = Retrieval(load_recipe(None, []), PARASOL)
    space, state = retrieval.space, retrieval.space.prior[None].copy()
    prior = aerosol_quantities(space, state)
    per_volume = [
        [
            at_wavelength(prior[f"aod_{mode}"], PARASOL.wavelengths_nm, nm) / prior[f"volume_{mode}"]
            for mode in ("fine", "coarse")
        ]
        for nm in (440, 870)
    ]
    volumes = np.array([nnls(np.squeeze(per_volume), day)[0] for day in truth[[440, 870]].to_numpy()])
    state = np.repeat(state, 9 * len(truth), axis=0)
    for name, column in zip(("volume_fine", "volume_coarse"), volumes.T, strict=True):
        space.assign(state, name, np.repeat(column, 9)[:, None])

    rows = grid.locate(lat, lon)[0] + np.repeat([-1, 0, 1], 3)
    centres = grid.cell_centre(rows, grid.locate(grid.row_latitude(rows), lon)[1] + np.tile([-1, 0, 1], 3))
    times, zeros = np.repeat(truth.index.to_numpy("M8[s]"), 9), np.zeros(len(state))
    blank = unmeasured(PARASOL, times, *np.tile(centres, len(truth)), zeros, zeros + 1, zeros)
    scene = measure(retrieval, blank, state, 1.0, np.random.default_rng(0))
    write_granules(scene.observations, str(folder / "granules"), "parasol-cnes")
    ingest(inputs=folder / "granules", output=folder / "run", workers=1)
    retrieve(output=folder / "run", workers=1)
    return truth


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        simulate_and_run(sys.argv[1], Path(scratch))
        result = validate(Path(scratch) / "run", sys.argv[1])
    print("Simulated pixels", result.statistics.query("site != 'all sites'").round(3).to_string(), sep="\n")
    if sys.argv[2:]:
        save_figure(plot_validation(result.pairs), sys.argv[2])
