import base64
import io
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib import colormaps
from PIL import Image

import aerocomp_cloud
from aerocomp_cloud import InputError, plot_fit, report
from aerocomp_cloud.cli.main import main
from aerocomp_cloud.cubes.view import View
from aerocomp_cloud.pipeline.reduce.stage import write_spread
from aerocomp_cloud.pipeline.runtime.cluster import Runner
from aerocomp_cloud.pipeline.runtime.ledger import Ledger
from aerocomp_cloud.recipe.model import load_recipe
from aerocomp_cloud.store.objects.folder import Folder
from tests.cubes import made_up

MARKUP = "<img src=x onerror=alert(1)>&'\""


class Page(HTMLParser):
    """What a browser would see: the elements, the text, and the cells of each row of a table."""

    def __init__(self, path):
        super().__init__()
        self.elements, self.text, self.rows = [], "", [[""]]
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_data(self, data):
        self.text += data
        if self.rows[-1]:
            self.rows[-1][-1] += data.strip()

    def row(self, first):
        return next(row for row in self.rows if row[0] == first)

    def map(self, label):
        start = next(i for i, (_, attrs) in enumerate(self.elements) if attrs.get("aria-label") == label)
        url = next(attrs["href"] for tag, attrs in self.elements[start:] if tag == "image")
        return np.array(Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))).convert("RGBA"))


def planted(folder, factor=1):
    """Four cells of one degree, of which the north-east has most black carbon, and a flagged pixel."""
    lat, lon = np.array([-0.5, -0.5, 0.5, 0.5, 0.5]), np.array([8.5, 9.5, 8.5, 9.5, 9.5])
    columns, variables = made_up.pixels(lat, lon, "2007-12-31")
    volume = factor * np.array([1.0, 1, 1, 5, 99])
    columns |= {"volume_bc": volume, "mass_bc": 1.8e-6 * volume, "volume_bc_sigma": 0.3 * volume}
    columns |= {"prior_share_bc": np.array([0.9, 0, 0, 0, 0]), "prior_share_cai": np.ones(5)}
    made_up.store(folder, columns | {"quality": np.array([0, 0, 0, 0, 8])}, variables)
    made_up.reduce(folder, "reduce.resolution=1", "reduce.yearly=false")
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = planted(tmp_path_factory.mktemp("run") / MARKUP)
    ledger = Ledger(Folder(folder))
    ledger.update("ingest", set_aside=[{"name": "a", "reason": f"granule {MARKUP}: truncated"}])
    tile = {"bbox": [0, 1, 2, 3], "start": "2008-01-01", "end": "2008-02-01", "reason": "out of memory"}
    ledger.update("retrieve", failed=[tile])
    report(folder, pixels=())
    return folder


def test_the_page_gives_the_planted_figures(run):
    page = Page(run / "report.html")
    assert page.row("bc")[1:] == ["black carbon", "2.00", "3.60", "30 %", "25 %", "assumed in places"]
    assert page.row("cai")[-1] == "mostly assumed, not measured"
    assert page.row("suspected cloud")[1:] == ["1", "20 %"]
    for text in "Simulated data", "4 (80 %)", "2008-02-01: out of memory", "mixing: maxwell-garnett":
        assert text in page.text


def test_the_page_opens_with_the_composition_and_has_a_series_with_errors(run):
    page = Page(run / "report.html")
    assert next(attrs for tag, attrs in page.elements if tag == "figure")["id"] == "composition"
    assert "black carbon: 3.60" in [attrs.get("title") for _, attrs in page.elements]
    row = aerocomp_cloud.region_statistics(run, periods="monthly", variables="mass_bc").iloc[0]
    assert f"2007-12: 3.60 ± {1e6 * row['error']:,.0f}" in page.text


def test_a_map_has_north_up_and_washes_out_the_prior(run):
    picture = Page(run / "report.html").map("Black carbon (bc), 2008 DJF")
    rows, columns = np.nonzero(picture[..., 3])
    seen = picture[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1, :3] / 255
    np.testing.assert_allclose(seen[0, -1], colormaps["viridis"](1.0)[:3], atol=0.02)
    np.testing.assert_allclose(seen[0, 0], colormaps["viridis"](0.2)[:3], atol=0.02)
    assert (seen[-1, -1] == seen[0, 0]).all()
    assert np.ptp(seen[-1, 0]) < 0.5 * np.ptp(seen[0, 0])


def test_the_page_needs_nothing_else_and_names_stay_text(run):
    page = Page(run / "report.html")
    assert f"Aerosol composition: {MARKUP}" in page.text
    assert f"granule {MARKUP}: truncated" in page.text
    assert not {"script", "img", "iframe"} & {tag for tag, _ in page.elements}
    links = [attrs[key] for _, attrs in page.elements for key in ("href", "src") if key in attrs]
    targets = {f"#{attrs['id']}" for _, attrs in page.elements if "id" in attrs}
    assert len(links) > 50
    assert all(link.startswith("data:") or link in targets for link in links)
    assert not re.search(r"url\((?!#)|@import", (run / "report.html").read_text())


def test_cubes_alone_are_enough(run, tmp_path):
    shutil.copytree(run / "l3-seasonal.zarr", tmp_path / "l3-seasonal.zarr")
    assert CliRunner().invoke(main, ["report", str(tmp_path)], catch_exceptions=False).exit_code == 0
    assert "without the run's record" in Page(tmp_path / "report.html").text


def test_the_spread_across_index_sets_is_shown(tmp_path):
    sets = {"base": Folder(planted(tmp_path)), "other": Folder(planted(tmp_path / "sets/other", 3))}
    recipe = load_recipe(None, ["reduce.resolution=1", "reduce.yearly=false"])
    write_spread(sets, recipe, Runner(), sets["base"] / "work", "spread")
    report(tmp_path, pixels=())
    assert Page(tmp_path / "report.html").row("bc")[5] == "71 %"  # The deviation of 1 and 3, over 2.


def test_a_long_run_shows_its_best_year_and_a_view_may_cross_the_date_line(tmp_path):
    times = np.datetime64("2005-01-15") + np.r_[0:12, 5] * np.timedelta64(91, "D")
    lon = np.resize([179.5, -179.5], 13)
    made_up.store(tmp_path, *made_up.pixels(0 * lon + 0.5, lon, times, only=["volume_bc"]))
    made_up.reduce(tmp_path, "reduce.resolution=1")
    view = View(tmp_path)
    assert view.captions == ["2006 DJF", "2006 MAM", "2006 JJA", "2006 SON"]
    assert view.box == (177, 0, 183, 1)
    assert View(tmp_path, 2007).captions[0] == "2007 DJF"
    with pytest.raises(InputError, match="only of 2005, 2006, 2007"):
        View(tmp_path, 1999)


def test_mistakes_are_explained(run, tmp_path):
    with pytest.raises(InputError, match="not a run's folder"):
        report(tmp_path)
    with pytest.raises(InputError, match="no pixel within 25 km of 40, 9"):
        plot_fit(run, 40, 9)
    with pytest.raises(InputError, match="a day of 2009-01-01"):
        plot_fit(run, 0.5, 9.5, "2009-01-01")
    with pytest.raises(InputError, match="lacks the variable 'state'"):
        plot_fit(run, 0.5, 9.5)
    for time in "soon", "":
        with pytest.raises(InputError, match="the pixel's time"):
            plot_fit(run, 0.5, 9.5, time)
    with pytest.raises(InputError, match="latitude and then the longitude"):
        plot_fit(run, 120, 9)


@pytest.mark.slow
def test_the_plotted_fit_of_a_real_pixel_has_the_residuals_of_l2(shared, tmp_path):
    aerocomp_cloud.run(inputs=shared / "data/parasol-banizoumbou/sdata.dat", output=tmp_path, workers=1)
    pixel = xr.open_zarr(tmp_path / "l2.zarr", chunks=None).isel(pixel=-1)
    figure = plot_fit(tmp_path, float(pixel.lat), float(pixel.lon), pixel.time.values)
    for axes, name, scale in zip(figure.axes[2:], ("residual", "residual_dolp"), (100, 1), strict=True):
        misfit = np.concatenate([line.get_ydata() for line in axes.lines if line.get_marker() == "o"])
        assert np.sqrt(np.mean(misfit**2)) / scale == pytest.approx(float(pixel[name]), rel=0.05)
    report(tmp_path)
    page = Page(tmp_path / "report.html")
    assert sum(tag == "img" for tag, _ in page.elements) == 1
    assert "Simulated" not in page.text
