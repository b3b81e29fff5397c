"""Optics at any wavelength, of states that no fit made."""

import json

import miepython
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.stats import norm

from aerocomp_cloud import InputError, spectral_optics
from aerocomp_cloud.cli.main import main
from aerocomp_cloud.inversion.products.propagation import aerosol_quantities
from aerocomp_cloud.inversion.products.variables import coordinates, declare_variables
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.state.composition import Composition
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.recipe.model import load_recipe
from aerocomp_cloud.store.tables.l2 import write_l2
from aerocomp_cloud.store.tables.l3 import open_cube
from tests.cubes import made_up

BINS = [{"radius_um": 0.25, "ln_sigma": 0.4}, {"radius_um": 0.8, "ln_sigma": 0.4}]
RECIPE = {
    "aerosol": {"nonspherical": "none", "size_bins": BINS, "components": "hydrated"},
    "reduce": {"yearly": False},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Six pixels of spheres in one cell, of which the last is flagged."""
    recipe, folder = load_recipe(RECIPE), tmp_path_factory.mktemp("run")
    retrieval = Retrieval(recipe, PARASOL)
    space = retrieval.space
    state = space.prior + np.random.default_rng(0).normal(0, 0.7, (6, space.width))
    found = aerosol_quantities(space, state)
    columns = {name: found[name] for name in ("aod", "ssa", "asymmetry")}
    columns |= {"state": state[:, space.used], "quality": np.array([0, 0, 0, 0, 0, 2])}
    columns |= dict.fromkeys(("residual", "residual_dolp"), np.zeros(6))
    variables = {name: one for name, one in declare_variables(recipe).items() if name in columns}
    columns |= {"lat": np.full(6, 10.03), "lon": np.full(6, 5.05)}
    columns["time"] = np.datetime64("2008-01-29T12:00:00") + np.arange(6) * np.timedelta64(1, "D")
    attrs = {"recipe": json.dumps(recipe.record())}
    write_l2(folder / "l2.zarr", columns, variables, coordinates(recipe, PARASOL), attrs)
    made_up.reduce(folder, recipe=RECIPE)
    return folder, space, state, found


def by_miepython(space, state, wavelength):
    """Extinction, scattering, forward scattering, and the extinction of radii under 0.5 um."""
    composition, values = (
        Composition(space.composition.aerosol, (wavelength,), False),
        space.values(state[:1]),
    )
    sums, ln_r = 0, np.log(0.5) + 0.02 * (np.arange(-130, 110) + 0.5)
    for mode, one in zip(composition.aerosol.modes, BINS, strict=True):
        volume = 1e-3 * values[f"volume_{mode.label}"].item()
        area = volume * 0.02 * norm.pdf(ln_r, np.log(one["radius_um"]), one["ln_sigma"]) * 0.75 / np.exp(ln_r)
        index, size = composition.index(mode, values).item(), 2e3 * np.pi * np.exp(ln_r) / wavelength
        extinction, scattering, _, g = miepython.efficiencies_mx(index.conjugate(), size)
        sums = (
            sums
            + np.array(
                [extinction, scattering, scattering * g, extinction * (size < 1e3 * np.pi / wavelength)]
            )
            @ area
        )
    return sums


@pytest.mark.parametrize("wavelength", [380.0, 550.0, 1600.0])
def test_spheres_agree_with_miepython(run, wavelength):
    folder, space, state, quantities = run
    extinction, scattering, forward, submicron = by_miepython(space, state, wavelength)
    found = spectral_optics(folder, wavelength).isel(pixel=0, wavelength=0)
    expected = [extinction, scattering / extinction, forward / scattering]
    assert_allclose([found.aod, found.ssa, found.asymmetry], expected, 0.003)
    if wavelength == 550:
        assert_allclose(
            [quantities[name][0] for name in ("od550aer", "od550lt1aer")], [extinction, submicron], 0.005
        )


def test_a_cubes_optics_at_a_band_are_the_cubes_own(run, tmp_path):
    cube = run[0] / "l3-monthly.zarr"
    for file in ("optics.nc", "optics.csv"):
        words = ["optics", str(cube), str(tmp_path / file), "--wavelength", "865, 490nm"]
        assert CliRunner().invoke(main, words, catch_exceptions=False).exit_code == 0
    own = open_cube(cube).sel(wavelength=[490, 865])
    with xr.open_dataset(tmp_path / "optics.nc") as found:
        for name in ("aod", "ssa", "asymmetry"):
            assert_allclose(found[name], own[name], 1e-4)
            assert found[found[name].grid_mapping].grid_mapping_name == "latitude_longitude"
    assert len(pd.read_csv(tmp_path / "optics.csv").aod_490) == (own["count"] > 0).sum()


@pytest.mark.parametrize(
    ("given", "cause"), [(0.55, "outside 330"), ([], "not 0"), ("green", "numbers in nm")]
)
def test_bad_wavelengths_are_explained(given, cause):
    with pytest.raises(InputError, match=cause):
        spectral_optics("nowhere", given)


def test_only_a_pixel_whose_own_index_leaves_the_tables_has_no_optics(run):
    folder, space, state, _ = run
    found = spectral_optics(folder, [330, 550, 2500])
    assert np.isfinite(found.aod).all()
    assert_allclose(found.aod.sel(wavelength=550), spectral_optics(folder, 550).aod[:, 0], 1e-3)
    assert_allclose(
        found.aod[0, [0, 2]], [by_miepython(space, state, nm)[0] for nm in (330.0, 2500.0)], 0.005
    )
    sooty, results = state.copy(), xr.open_zarr(folder / "l2.zarr").load()
    for name, share in (("share_bc", 0.0999), ("share_brc", 0.999)):
        space.assign(sooty[:1], name, share)
    results["state"].values = sooty[:, space.used]
    assert np.argwhere(np.isnan(spectral_optics(results, [330, 550]).aod.values)).tolist() == [[0, 0]]
