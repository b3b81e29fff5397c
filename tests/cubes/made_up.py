"""L2 stores of random values, for testing and timing what comes after the retrieval."""

import json
from itertools import product
from math import prod
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from aerocomp_cloud.cubes.layout import lay_out
from aerocomp_cloud.cubes.reduction import Reduction
from aerocomp_cloud.geo.cells import Window
from aerocomp_cloud.inversion.products.variables import coordinates, declare_variables
from aerocomp_cloud.pipeline.reduce.plan import Plan
from aerocomp_cloud.pipeline.reduce.revisions import CubeRevision
from aerocomp_cloud.pipeline.reduce.stage import write_cubes
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.recipe.model import load_recipe
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.stac import collection_id, write_catalogue
from aerocomp_cloud.store.tables.l2 import L2, write_l2

WAVELENGTHS = np.array(PARASOL.wavelengths_nm)
TREND = 0.005
"""Of ``od550aer`` in `global_cubes`, a year."""
_GLOBAL = ("od550aer", "mass_bc", "mass_brc", "mass_cnai", "prior_share_bc")


def pixels(lat, lon, time, seed=0, recipe=None, only=None):
    """Columns and their declarations. The ratios agree with the optical depths, as in a retrieval."""
    random, size = np.random.default_rng(seed), len(lat)
    declared = declare_variables(load_recipe(recipe))
    kept = {name for name, one in declared.items() if one.gridded and (only is None or name in only)}
    kept |= {f"{name}_{error}" for name in kept for error in ("sigma", "systematic")}
    kept |= {"quality", "residual", "residual_dolp"}
    variables = {name: one for name, one in declared.items() if name in kept}
    columns = {
        name: random.uniform(0.1, 1, (size, *[len(WAVELENGTHS)] * len(one.dims))).astype(one.dtype)
        for name, one in variables.items()
    }
    columns |= {name: 0.1 * values for name, values in columns.items() if name.endswith("_systematic")}
    exponent = random.uniform(0, 2, size)
    aod = random.lognormal(-1, 1, (size, 1)) * (WAVELENGTHS / 443) ** -exponent[:, None]
    ssa = random.uniform(0.7, 1, aod.shape)
    columns |= {"aod": aod, "ssa": ssa, "aaod": aod * (1 - ssa), "angstrom_exponent": exponent}
    columns |= {"residual": random.gamma(6, 0.004, size), "residual_dolp": random.gamma(6, 0.001, size)}
    times = np.broadcast_to(np.asarray(time, "datetime64[s]"), size).copy()
    return columns | {"lat": np.asarray(lat, float), "lon": np.asarray(lon, float), "time": times}, variables


def store(folder, columns, variables, recipe=None, **attrs):
    recipe = load_recipe(recipe)
    labels = {"wavelength": coordinates(recipe, PARASOL)["wavelength"]}
    attrs = {"recipe": json.dumps(recipe.record()), "simulated": "random values", **attrs}
    return write_l2(f"{folder}/l2.zarr", columns, variables, labels, attrs)


@patch("aerocomp_cloud.pipeline.runtime.cluster.WORTH_A_CLUSTER_SECONDS", np.inf)
def reduce(folder, *overrides, recipe=None, runner=None):
    """In this process, unless the runner says otherwise."""
    output = Folder(folder)
    recipe = load_recipe(recipe, overrides)
    digest = fingerprint(L2(output).attrs["fingerprint"], recipe.record()["reduce"])
    names = write_cubes(Plan(L2(output), recipe, output), runner or Runner(), output / "work", digest)
    write_catalogue(output, names, collection_id(output))
    return names


def global_cubes(folder, box=(-18, 9, -9, 18), coarse=True):
    """Monthly and seasonal cubes of 2005 to 2013, written without pixels, which would take hours.

    The coarse copies are full. The fine cubes are filled in the chunks that ``box`` touches.
    """
    recipe, output, names = load_recipe(None), Folder(folder), []
    wanted = {name + end for name in _GLOBAL for end in ("", "_sigma", "_systematic")}
    declared = {name: one for name, one in declare_variables(recipe).items() if name in wanted}
    reduction = Reduction(declared, WAVELENGTHS, recipe.reduce)
    attrs = {"fingerprint": "made-up", "status": "complete", "simulated": "made-up values"}
    l2 = SimpleNamespace(attrs=attrs, labels={"wavelength": WAVELENGTHS})
    plan = SimpleNamespace(l2=l2, recipe=recipe, output=output)
    days = np.arange("2005-01-01", "2014-01-01", dtype="M8[D]")
    for period, step in product(("monthly", "seasonal"), (0.1, 1) if coarse else (0.1,)):
        names.append(f"l3-{period}{'-1deg' * (step == 1)}.zarr")
        layout = lay_out(names[-1], period, Window.globe(step), days, whole_maps=step == 1)
        cube = CubeRevision(plan, layout, {}, (reduction.variables, reduction.details), "made-up", False)
        cube.begin()
        for block, window in layout.blocks():
            west, south, east, north = window.box
            if west < box[2] and east > box[0] and south < box[3] and north > box[1]:
                for slab in np.unique(layout.slabs(days)).tolist():
                    cells, fields = _made_up_slab(cube.cube, (slab, *block), None if step == 1 else box)
                    cube.listing.add(cube.cube.write_slab((slab, *block), cells, fields))
        copy = {"coarse_copy": f"l3-{period}-1deg.zarr"} if coarse and step != 1 else {}
        cube.finish({"pixel_tally": "{}"} | copy)
    write_catalogue(output, names, collection_id(output))


def _made_up_slab(cube, slab, box):
    """A seasonal cycle, a trend and noise on a dusty belt. A tenth of the cells are cloudy."""
    layout, random = cube.layout, np.random.default_rng(slab)
    step, row, column = np.indices(layout.chunk).reshape(3, -1) + np.multiply(slab, layout.chunk)[:, None]
    lat, lon = (-end + (at + 0.5) * layout.window.resolution for end, at in ((90, row), (180, column)))
    seen = (step < layout.shape[0]) & (abs(lat) < 75) & (random.random(prod(layout.chunk)) > 0.1)
    if box:
        seen &= (lon > box[0]) & (lat > box[1]) & (lon < box[2]) & (lat < box[3])
    lat, lon, start = lat[seen], lon[seen], layout.bounds[step[seen]].astype("M8[D]").astype(int).mean(1)
    years, ones = start / 365.25 - 35, np.ones(seen.sum())
    belt = np.exp(-(((lat - 15) / 15) ** 2) - (lon / 60) ** 2)
    noise = random.normal(0, 0.01, len(ones))
    depth = 0.1 + 0.5 * belt * (1 - 0.4 * np.cos(2 * np.pi * years)) + TREND * years + noise
    fields = {"count": 8 * ones, "weight": 8 * ones, "days": 8 * ones, "observed_fraction": ones}
    fields |= {"local_time": 13.5 + 0.6 * np.maximum(years - 5, 0), "sampling_factor": 0.3 * ones}
    fields["prior_share_bc"] = np.exp(-5 * depth)
    for name, scale in {"od550aer": 1, "mass_bc": 2e-6, "mass_brc": 1e-5, "mass_cnai": 1e-3 * belt}.items():
        for end, share in {"": 1, "_std": 0.3, "_error": 0.1, "_systematic": 0.08}.items():
            fields[name + end] = scale * share * depth
    return np.flatnonzero(seen), ((name, values[:, None]) for name, values in fields.items())
