import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aerocomp_cloud.geo.graticule import Cells, order_latitudes, order_longitudes
from aerocomp_cloud.geo.regrid import Layer, average, integrate
from aerocomp_cloud.readers.gridded.fields import Grids


def area(cells):
    return 6371e3**2 * np.diff(np.sin(np.radians(cells.lat_bounds))) * np.radians(np.diff(cells.lon_bounds)).T


def regrid(values, source, target):
    """The mean of the part of each target cell that has values, and that part's area."""
    layer = Layer(np.datetime64("2008-01-01"), np.datetime64("2008-02-01"), source, lambda: values, "")
    return average([layer], target), integrate(np.isfinite(values), source, target)


@st.composite
def globes(draw):
    rows, columns = draw(st.integers(3, 60)), draw(st.integers(3, 90))
    on_poles = draw(st.booleans())
    lat = np.linspace(-90, 90, rows) if on_poles else (np.arange(rows) + 0.5) * 180 / rows - 90
    lon = draw(st.floats(-180, 20)) + np.arange(columns) * 360 / columns
    return Cells(order_latitudes(lat, None, None)[1], order_longitudes(lon, None, None)[1])


@given(globes(), globes(), st.floats(0, 0.9))
def test_mass_and_area_are_conserved(source, target, gaps):
    random = np.random.default_rng(0)
    values = np.where(random.random(source.shape) < gaps, np.nan, random.lognormal(0, 2, source.shape))
    mean, covered = regrid(values, source, target)
    assert area(source).sum() == pytest.approx(4 * np.pi * 6371e3**2, rel=1e-9)
    assert np.nansum(mean * covered) == pytest.approx(np.nansum(values * area(source)), rel=1e-9)
    np.testing.assert_allclose(regrid(np.ones(source.shape), source, target)[1], area(target), rtol=1e-9)


def test_a_cell_on_the_date_line_is_shared_by_both_sides():
    source = Cells(np.array([[0.0, 30.0]]), np.array([[-190.0, -170.0], [-170.0, -150.0]]))
    mean, _ = regrid(np.array([[1.0, 4.0]]), source, Cells.globe(30))
    assert mean[3, [0, -1]] == pytest.approx([3, 1])
    assert np.isfinite(mean).sum() == 2


def test_rows_count_by_their_area():
    mean, _ = regrid(
        np.repeat([[0.0], [0], [0], [1], [0], [0]], 12, axis=1), Cells.globe(30), Cells.globe(90)
    )
    np.testing.assert_allclose(mean[1], np.sin(np.radians(30)))


@pytest.mark.parametrize("resolution", [0.25, 1, 2])
def test_real_merra2_dust_keeps_its_mass(shared, resolution):
    with Grids(shared / "data/gridded/*M2TMNXAER*") as grids:
        (layer,) = grids.fields(["mass_dust"])["mass_dust"].layers
        values = layer.read()
    target = Cells.globe(resolution)
    total = (values * area(layer.cells)).sum()
    assert (regrid(values, layer.cells, target)[0] * area(target)).sum() == pytest.approx(total, rel=1e-12)
    assert 15e9 < total < 30e9  # The atmosphere holds some 20 Tg of dust.
