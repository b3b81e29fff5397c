"""What a state stands for, without any fit."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from aerocomp_cloud.inversion.products.propagation import aerosol_quantities, aerosol_with_errors
from aerocomp_cloud.inversion.products.variables import declare_variables
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.recipe.model import load_recipe

PAPER = Path(__file__).parents[2] / "recipes" / "li-2019.yaml"
RECIPES = {
    "default": (None,),
    "paper": (PAPER,),
    "one mode": (None, ["aerosol.components=size-independent", "aerosol.mixing=volume-weighted"]),
}


@cache
def built(name):
    return Retrieval(load_recipe(*RECIPES[name]), PARASOL)


def drawn(retrieval, count=100):
    space = retrieval.space
    state = np.tile(space.prior, (count, 1))
    state[:, space.aerosol] += np.random.default_rng(1).normal(0, 1, state[:, space.aerosol].shape)
    return state


def with_values(retrieval, **values):
    state = retrieval.space.prior[None].copy()
    for name, value in values.items():
        retrieval.space.assign(state, name, value)
    found = aerosol_quantities(retrieval.space, state)
    return {name: values[0] for name, values in found.items()}


@pytest.mark.parametrize("recipe", RECIPES)
def test_the_parts_add_up_and_lie_between_the_bands(recipe):
    retrieval = built(recipe)
    found = aerosol_quantities(retrieval.space, drawn(retrieval))
    declared = declare_variables(retrieval.settings)
    assert {name for name in found if name not in declared and found[name].any()} == set()

    def total(stem, but=()):
        names = [stem + one.name for one in retrieval.settings.aerosol.all_components if one.index not in but]
        return sum(found.get(name, 0) for name in names)

    # Sea salt's absorption is the table's rounding, and is booked to nothing.
    assert_allclose(total("od550_"), found["od550aer"], atol=1e-5)
    assert_allclose(total("abs550_"), found["abs550aer"], atol=1e-5)
    assert_allclose(total("mass_", but=["water"]), found["mass_dry"], rtol=1e-9)
    by_size = [found[f"mass_{name}"] for name in ("lt1", "lt2p5", "lt10", "dry")]
    assert (np.diff(by_size, axis=0) > 0).all()
    assert (found["mass_dust"] + found["mass_organic"] < found["mass_dry"]).all()
    assert ((found["od550dust"] > 0) & (found["od550dust"] < found["od550aer"])).all()
    bands = np.log(PARASOL.wavelengths_nm)
    for nm in (440, 550, 870):
        between = np.exp([np.interp(np.log(nm), bands, one) for one in np.log(found["aod"])])
        assert_allclose(found[f"od{nm}aer"], between, rtol=0.02)


@pytest.mark.parametrize(("coarse", "dust_share"), [(2000.0, 1.0), (85.0, 0.5), (1.0, 0.0)])
def test_masses_are_those_worked_by_hand_from_the_thesis(coarse, dust_share):
    found = with_values(built("paper"), volume_fine=30.0, volume_coarse=coarse)
    assert np.interp(found["angstrom_exponent"], [1, 1.2], [1, 0]) == pytest.approx(dust_share, abs=0.49)
    mg = {name.removeprefix("mass_"): 1e6 * value for name, value in found.items()}
    insoluble = found["volume_fnai"]
    assert_allclose([mg["bc"], mg["cai"]], [1.8 * found["volume_bc"], 4.8 * found["volume_cai"]])
    assert_allclose(mg["fnai"], {1: 2.5, 0.5: 1.85, 0: 1.2}[dust_share] * insoluble)
    assert_allclose(mg["dust"], mg["cai"] + mg["cnai"] + 2.5 * dust_share * insoluble)
    assert_allclose(mg["organic"], mg["brc"] + 1.2 * (1 - dust_share) * insoluble)


def test_the_coarse_modes_tail_is_dust_even_in_smoke():
    found = with_values(built("default"), volume_fine=200.0, volume_coarse=40.0, share_fnai=1e-6)
    assert found["angstrom_exponent"] > 1.2
    assert found["mass_fnai"] > 0.01 * found["mass_cnai"]
    assert_allclose(found["mass_dust"], sum(found[f"mass_{name}"] for name in ("fnai", "cai", "cnai")), 1e-3)
    assert_allclose(found["od550dust"], sum(found[f"od550_{name}"] for name in ("fnai", "cai", "cnai")), 1e-3)
    assert_allclose(found["mass_organic"], found["mass_brc"], 1e-3)


def test_a_lone_absorber_gets_all_the_absorption():
    clear = dict.fromkeys(("share_brc", "share_fnai", "volume_coarse"), 0.0)
    found = with_values(built("paper"), share_bc=0.05, volume_fine=1000.0, **clear)
    assert_allclose(found["abs550_bc"], found["abs550aer"], 1e-3)
    assert_allclose(found["od550_bc"], 0.05 * found["od550aer"] + 0.95 * found["abs550aer"], 1e-3)


def test_sizes_are_those_of_an_integral_over_the_distribution():
    found = with_values(retrieval := built("paper"))
    ln_r, bins = np.linspace(-6, 5, 20001), retrieval.settings.aerosol.size_bins
    shapes = np.array([norm.pdf(ln_r, np.log(one.radius_um), one.ln_sigma) for one in bins])
    volume = found["size_distribution"][:, None] * shapes / shapes.sum(1, keepdims=True)
    assert_allclose(found["effective_radius"], volume.sum() / (volume / np.exp(ln_r)).sum(), 1e-4)
    below = 0
    for mode, own in zip(retrieval.settings.aerosol.modes, (volume[:3], volume[3:]), strict=True):
        dry = [one.name for one in mode.components[:-1]]
        shrunk = np.exp(ln_r) * sum(found[f"fraction_{name}"] for name in dry) ** (1 / 3)
        below += sum(found[f"mass_{name}"] for name in dry) * own[:, shrunk < 1.25].sum() / own.sum()
    assert_allclose(found["mass_lt2p5"], below, 1e-3)


def test_sigmas_of_sums_are_the_spread_of_draws_from_the_covariance():
    retrieval, random = built("default"), np.random.default_rng(0)
    space, state = retrieval.space, drawn(retrieval, 1)
    space.assign(state, "volume_coarse", 3000.0)  # far from the steps of the Angstrom rule
    root = random.normal(0, 0.004, [state[0, space.aerosol].size] * 2)
    found = aerosol_with_errors(space, state, (root @ root.T)[None])
    draws = np.tile(state, (3000, 1))
    draws[:, space.aerosol] += random.normal(size=(len(draws), len(root))) @ root.T
    for name, values in aerosol_quantities(space, draws).items():
        assert_allclose(found[f"{name}_sigma"][0], values.std(0), rtol=0.08, err_msg=name)


@pytest.mark.parametrize("name", ["bc", "brc", "cai"])
def test_the_sigma_of_a_small_and_poorly_known_share_reaches_its_long_upper_side(name):
    retrieval, random = built("default"), np.random.default_rng(0)
    space, state = retrieval.space, drawn(retrieval, 1)
    place, spread = space.places[f"share_{name}"], np.zeros(space.width)
    state[:, place], spread[place] = -4, 1
    found = aerosol_with_errors(space, state, np.diag(spread[space.aerosol])[None])
    draws = state + spread * random.normal(size=(4000, 1))
    errors = aerosol_quantities(space, draws)[f"volume_{name}"] - found[f"volume_{name}"]
    assert found[f"volume_{name}_sigma"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.1)
    assert found[f"volume_{name}_sigma"] > 1.5 * found[f"volume_{name}"]


def test_a_host_whose_index_is_dust_counts_as_dust():
    water, quartz = {"name": "wet", "index": "water", "density": 1}, {"name": "quartz", "index": "dust"}
    iron = {"name": "iron", "index": "hematite", "density": 4.8, "max_fraction": 0.03, "prior": 0.01}
    soot = iron | {"name": "soot", "index": "black-carbon"}
    modes = [
        {"sizes": "fine", "inclusions": [soot], "host": water},
        {"sizes": "coarse", "inclusions": [iron], "host": quartz | {"density": 2.6}},
    ]
    bins = [{"radius_um": radius, "ln_sigma": 0.4} for radius in (0.15, 2.0)]
    retrieval = Retrieval(load_recipe({"aerosol": {"components": modes, "size_bins": bins}}), PARASOL)
    found = with_values(retrieval, volume_coarse=100.0, share_iron=0.01)
    assert_allclose(found["mass_dust"], (99 * 2.6 + 1 * 4.8) * 1e-6, 1e-6)
    assert_allclose(found["od550dust"], found["od550_quartz"] + found["od550_iron"])
