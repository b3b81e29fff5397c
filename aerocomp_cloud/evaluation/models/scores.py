"""Bias, RMSE, correlation, our error and mean maps, gathered from pairs one period at a time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.evaluation.models.pairs import Pairs
from aerocomp_cloud.geo.graticule import Cells
from aerocomp_cloud.geo.periods import SEASONS, period_bounds, period_number
from aerocomp_cloud.geo.regions import Region
from aerocomp_cloud.geo.regrid import areas, overlap_weights, ratio
from aerocomp_cloud.geo.season_maps import seasonal_dataset
from aerocomp_cloud.readers.gridded.calendars import SHORTEST_MONTH
from aerocomp_cloud.readers.gridded.units import quantity

SIGNIFICANT_ERRORS = 2
SCORES = {
    "count": "pairs, each one cell in one period",
    "mean_ours": "mean of our values",
    "mean_model": "mean of the model's values",
    "bias": "mean of model minus ours",
    "relative_bias": "bias as a fraction of our mean",
    "rmse": "root mean square of model minus ours",
    "correlation": "Pearson's correlation between model and ours",
    "error": "standard error of our mean",
    "significant": f"1 if the bias exceeds {SIGNIFICANT_ERRORS} errors of our mean, or else 0",
}
_MOMENTS = 9

_Period = tuple[np.datetime64, np.datetime64]


class Scores:
    """Sums weighted by the observed area. ``members``, as (zone, region), says which zones make each."""

    def __init__(self, cells: Cells, regions: Sequence[Region], members: Mask) -> None:
        self.cells, self.regions, self._members = cells, regions, members
        self.cuts_cells = False
        """Whether a region's edge has divided the observations of a cell."""
        self._areas = areas(cells).ravel()
        self._shares: dict[Cells, sparse.csc_array] = {}
        self._moments: dict[str, dict[_Period, Float64]] = {}
        self._maps: dict[str, Float64] = {}
        self._coverage: dict[str, Float64] = {}

    def __bool__(self) -> bool:
        return bool(self._maps)

    def add(self, pairs: Pairs) -> None:
        if not len(pairs.cell):
            return
        shares = self._shares_of(pairs.cells)[:, pairs.cell]
        whole = np.column_stack([shares @ pairs.sums, ((shares.tocsr() @ pairs.random) ** 2).sum(axis=1)])
        if not whole[:, 0].any():
            return
        name, period = pairs.name, _series_period(pairs.start, pairs.end)
        if name not in self._maps:
            self._moments[name], self._maps[name] = {}, np.zeros((len(SEASONS), *whole.shape))
            self._coverage[name] = np.zeros((len(SEASONS), len(whole)))
        season = _season(period)
        self._maps[name][season] += whole
        self._coverage[name][season] = np.maximum(self._coverage[name][season], whole[:, 0] / self._areas)
        moments = self._moments[name].setdefault(period, np.zeros((_MOMENTS, len(self.regions))))
        for index, inside in enumerate(self._members.T):
            if len(patches := np.flatnonzero(inside[pairs.zone])):
                sums = shares[:, patches] @ pairs.sums[patches]
                seen = sums[:, 0] > 0
                by_draw = shares[:, patches].sum(axis=0) @ pairs.random[patches]
                moments[:, index] += _moments(sums[seen], by_draw @ by_draw)
                self.cuts_cells |= bool((sums[seen, 0] < 0.99 * whole[seen, 0]).any())

    def _shares_of(self, source: Cells) -> sparse.csc_array:
        """The share of each of a grid's cells that lies in each of the scored cells."""
        if source not in self._shares:
            axes = zip(overlap_weights(source, self.cells), overlap_weights(source, source), strict=True)
            shares = (shared @ sparse.diags_array(1 / own.diagonal()) for shared, own in axes)
            self._shares[source] = sparse.kron(*shares, format="csc")
        return self._shares[source]

    def to_dataset(self) -> xr.Dataset:
        result = seasonal_dataset(self.cells, "Comparison with a model or another run", (*SEASONS, "all"))
        names = list(self._maps)
        units = [quantity(name).units for name in names]
        periods = sorted({period for moments in self._moments.values() for period in moments})
        starts, ends = np.array(periods).T
        result.coords["quantity"] = ("quantity", names, {"long_name": "quantity"})
        result.coords["unit"] = ("quantity", units, {"long_name": "unit of the means, bias, RMSE and error"})
        result.coords["region"] = ("region", [one.name for one in self.regions], {"long_name": "region"})
        result.coords["time"] = ("time", starts, {"long_name": "start of the period"})
        result.coords["time_end"] = ("time", ends, {"long_name": "end of the period, excluded"})

        empty = np.zeros((_MOMENTS, len(self.regions)))
        series = np.array([[self._moments[name].get(period, empty) for period in periods] for name in names])
        series = series.transpose(2, 0, 3, 1)
        in_season = np.array([_season(period) for period in periods])
        seasons = np.stack([series[..., in_season == season].sum(-1) for season in range(len(SEASONS))], -1)
        for prefix, along, moments in (("", "season", _with_total(seasons, -1)), ("series_", "time", series)):
            for (name, long_name), values in zip(SCORES.items(), _scores(moments), strict=True):
                result[prefix + name] = (("quantity", "region", along), values, {"long_name": long_name})

        for name, unit in zip(names, units, strict=True):
            area, *sums, systematic, variance = np.moveaxis(_with_total(self._maps[name], 0), -1, 0)
            ours, model = (ratio(total, area) for total in sums)
            coverage = np.vstack([self._coverage[name], self._coverage[name].max(axis=0)]).clip(max=1)
            for side, values, text in (
                ("ours", ours, "ours"),
                ("model", model, "model, where and when we observed"),
                ("difference", model - ours, "model minus ours"),
                ("error", _error(systematic, variance, area), "standard error of ours"),
                ("coverage", coverage, "share of the cell that we observed, in its best period"),
            ):
                attrs = {"units": "1" if side == "coverage" else unit, "long_name": f"{name}: {text}"}
                maps = values.astype(np.float32).reshape(-1, *self.cells.shape)
                encoding = {"zlib": True, "complevel": 1}
                result[f"{name}_{side}"] = xr.Variable(("season", "lat", "lon"), maps, attrs, encoding)
        return result


def comparison_table(comparison: xr.Dataset, *, series: bool = False) -> pd.DataFrame:
    """The scores of a comparison, one row for each quantity, region and season that has pairs.

    Parameters
    ----------
    comparison
        What `compare` returned, or its ``.nc`` file opened again.
    series
        A row for each ``period``, such as ``2008-02``, in place of each season.

    Returns
    -------
    pandas.DataFrame
        The means, ``bias``, ``rmse`` and ``error`` are in the row's ``unit``. ``significant`` is ``yes`` if
        the bias exceeds two errors, ``no`` if not, and ``unknown`` if the run has no errors.

    Raises
    ------
    KeyError
        If the Dataset is not a comparison.

    Examples
    --------
    >>> model = 1.5 * xr.open_zarr("demo/l3-monthly.zarr")[["mass_bc"]].drop_attrs()
    >>> comparison = ac.compare("demo", model, regions="global", sampling="cube")
    >>> ac.comparison_table(comparison, series=True).loc[0, ["quantity", "period", "unit"]].tolist()
    ['mass_bc', '2008-02', 'kg m-2']
    """
    prefix, along = ("series_", "period") if series else ("", "season")
    table = comparison[[prefix + name for name in SCORES]].to_dataframe().reset_index()
    table = table.rename(columns=lambda name: name.removeprefix(prefix))
    if series:
        first = table["time"].dt.strftime("%Y-%m")
        last = (table["time_end"] - np.timedelta64(1, "s")).dt.strftime("%Y-%m")
        table["period"] = first.where(first == last, first + "/" + last)
    table["significant"] = table["significant"].map({0: "no", 1: "yes"}).fillna("unknown")
    columns = ["quantity", "region", along, "unit", *SCORES]
    return table.loc[table["count"] > 0, columns].reset_index(drop=True)


def _series_period(start: np.datetime64, end: np.datetime64) -> _Period:
    """Days are gathered into months."""
    if end - start < SHORTEST_MONTH:
        start, end = period_bounds(period_number(start, "monthly"), "monthly")
    return start, end


def _season(period: _Period) -> int:
    return int(period_number(period[0] + (period[1] - period[0]) // 2, "seasonal-climatology"))


def _with_total(sums: NDArray, axis: int) -> NDArray:
    return np.concatenate([sums, sums.sum(axis=axis, keepdims=True)], axis=axis)


def _moments(sums: Float64, variance: float) -> list[float]:
    area, ours, model, systematic = sums.T
    squares = (np.sum(term**2 / area) for term in (ours, model, model - ours))
    return [len(area), area.sum(), systematic.sum(), variance, ours.sum(), model.sum(), *squares]


def _error(systematic: NDArray, variance: NDArray, area: NDArray) -> Float64:
    """Systematic errors add up, and random ones add in quadrature."""
    return ratio(np.sqrt(systematic**2 + variance), area)


def _scores(moments: NDArray) -> list[NDArray]:
    """In the order of `SCORES`."""
    count, area, systematic, variance = moments[:4]
    x, y, xx, yy, squared = ratio(moments[4:], area)
    spread_x, spread_y = xx - x * x, yy - y * y
    covariance = (spread_x + spread_y - (squared - (y - x) ** 2)) / 2
    varies = (spread_x > 1e-12 * xx) & (spread_y > 1e-12 * yy)
    correlation = ratio(covariance, np.sqrt(np.where(varies, spread_x * spread_y, 0))).clip(-1, 1)
    error = _error(systematic, variance, area)
    significant = np.where(np.isfinite(error), np.abs(y - x) > SIGNIFICANT_ERRORS * error, np.nan)
    bias, rmse = y - x, np.sqrt(squared)
    return [count.astype(np.int32), x, y, bias, ratio(bias, x), rmse, correlation, error, significant]
