"""The sea's waves, foam and water against published formulas and measured spectra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.inversion.state.priors import water_prior
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.transfer.surfaces.fresnel import fresnel
from tests.pipeline.toy import observe


@pytest.fixture(scope="module")
def reflectance():
    """(band, view) of black water under all but no air."""
    retrieval = Retrieval(
        RetrievalSettings(transfer={"curvature": False}, inversion={"clouds": False}), PARASOL
    )

    def seen(sza, vza, raa, **unknowns):
        pixel = observe([0], [0], "2008-01-01", views=len(vza))
        angles = {
            name: np.float32(one) + 0 * pixel.i for name, one in (("sza", sza), ("vza", vza), ("raa", raa))
        }
        pixel = replace(pixel, **angles, land_fraction=np.float32([0]), pressure=np.float32([1e-3]))
        space, state = retrieval.space, retrieval.space.prior[None].copy()
        state[:, [space.places[n].start for n in ("volume_fine", "volume_coarse", "volume_salt")]] = -25
        for name, value in (unknowns | {"water_reflectance": 0}).items():
            space.assign(state, name, value)
        return retrieval.model(pixel, state[:, space.used])[0][0] / np.cos(np.radians(sza))

    return seen


@pytest.mark.parametrize("bearing", [0.0, 50.0, 130.0, 180.0])
def test_the_glint_follows_breon_and_henriots_slopes(reflectance, bearing):
    wind, sun, turn = 8.0, np.radians(30), np.radians(bearing)
    vza, raa = (one.ravel() for one in np.meshgrid([12.0, 22, 30, 38, 48], [150.0, 165, 180, 195, 210]))
    view, azimuth = np.radians([vza, raa])
    up = np.cos(sun) + np.cos(view)
    x, y = (np.sin(sun) + np.sin(view) * np.cos(azimuth)) / up, np.sin(view) * np.sin(azimuth) / up
    upwind, crosswind = 0.001 + 0.00316 * wind, 0.003 + 0.00185 * wind
    eta = (x * np.cos(turn) + y * np.sin(turn)) / np.sqrt(upwind)
    xi = (y * np.cos(turn) - x * np.sin(turn)) / np.sqrt(crosswind)
    c21, c03 = -0.0009 * wind**2, -0.45 / (1 + np.exp(7 - wind))
    series = 1 - c21 * (xi**2 - 1) * eta / 2 - c03 * (eta**3 - 3 * eta) / 6
    series += 0.3 * (xi**4 - 6 * xi**2 + 3) / 24 + 0.4 * (eta**4 - 6 * eta**2 + 3) / 24
    series += 0.12 * (xi**2 - 1) * (eta**2 - 1) / 4
    density = series * np.exp(-(xi**2 + eta**2) / 2) / (2 * np.pi * np.sqrt(upwind * crosswind))
    phase = np.cos(sun) * np.cos(view) + np.sin(sun) * np.sin(view) * np.cos(azimuth)
    published = (
        np.pi * fresnel(phase, 1.34)[0] * density * (1 + x**2 + y**2) ** 2 / (4 * np.cos(sun) * np.cos(view))
    )

    def worst(stretch, skew):
        waves = {"wave_stretch": stretch * np.cos(2 * turn), "wave_shear": -stretch * np.sin(2 * turn)}
        waves |= {"wave_skew_along": skew * np.cos(turn), "wave_skew_across": -skew * np.sin(turn)}
        return np.abs(reflectance(30.0, vza, raa, wind_speed=wind, **waves)[4] / published - 1).max()

    directional = worst((upwind - crosswind) / (upwind + crosswind), -0.8 * c03)
    assert directional < 0.07 < 0.2 < worst(0, 0)


def test_whitecaps_have_their_published_spectrum_and_brightness(reflectance):
    """Stramska and Petelski (2003). Their foam is 40 % brighter than Koepke's at this wind."""
    foam = reflectance(60.0, [60.0], [0.0], wind_speed=15.0)[:, 0]
    assert_allclose(foam[[1, 3, 4]] / foam[0], [1, 0.889, 0.645], rtol=5e-3)
    assert 0.6 < foam[0] / (1.925e-5 * (15 - 6.33) ** 3) < 1


def distances(bands, spectra):
    """Squared, in the prior's standard deviations."""
    prior = water_prior(bands)
    departures = np.log(np.atleast_2d(spectra) / prior["prior"]) / prior["sigma"]
    return (departures * np.linalg.solve(prior["correlation"], departures.T).T).sum(1)


def test_the_waters_prior_admits_measured_spectra_that_it_has_not_seen(shared):
    buoy = pd.read_csv(shared / "data/boussole-truth/buoy_rrs.csv")
    spectra = np.pi * buoy[["rrs_443", "rrs_490", "rrs_555"]].dropna().to_numpy()
    assert (distances((443, 490, 555), spectra) < 7.8).mean() > 0.95


def test_the_waters_prior_admits_blue_and_turbid_water_but_no_zigzag():
    bands = (443, 490, 565, 670, 865)
    blue, turbid, zigzag = distances(
        bands,
        [
            [0.035, 0.02, 0.004, 3e-4, 2e-5],
            [0.022, 0.033, 0.046, 0.018, 0.002],
            [0.03, 0.003, 0.02, 3e-4, 2e-3],
        ],
    )
    assert blue < 5 and turbid < 15 and zigzag > 100


@pytest.mark.parametrize("bands", [(550.0,), (340.0, 380.0, 1640.0, 2130.0), tuple(range(400, 720, 5))])
def test_any_bands_have_a_proper_prior(bands):
    prior = water_prior(bands)
    assert np.linalg.eigvalsh(prior["correlation"]).min() > 1e-3
    assert 0 < min(prior["prior"]) <= max(prior["prior"]) < 0.02
