"""From pixels to cells: which pixels count, what is summed over them, and what the sums become.

Everything is kept as footprint-weighted sums, which add across batches, blocks and periods.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64, Mask
from aerocomp_cloud.common.variables import Variable
from aerocomp_cloud.cubes.area_means import AreaMeans
from aerocomp_cloud.cubes.contents import by_default, requested
from aerocomp_cloud.cubes.errors import random_variance, sampling_error
from aerocomp_cloud.cubes.filters import RESIDUALS, blue_band, passes_filters
from aerocomp_cloud.cubes.settings import ReduceSettings
from aerocomp_cloud.cubes.sums import TALLIES, Terms
from aerocomp_cloud.geo.grid import CELL_KM
from aerocomp_cloud.inversion.products.variables import ANGSTROM_BANDS_NM

Columns = Mapping[str, NDArray[Any]]

_MEAN = {"cell_methods": "area: time: mean", "coverage_content_type": "physicalMeasurement"}
_QUALITY = {"cell_methods": "area: time: mean", "coverage_content_type": "qualityInformation"}
_SUM = {"cell_methods": "area: time: sum", "coverage_content_type": "auxiliaryInformation"}
_SAMPLING = [
    Variable("count", "1", "pixels that touch the cell", (), "int32", "number_of_observations", extra=_SUM),
    Variable("weight", "1", "sum of the shares of the pixels' footprints in the cell", extra=_SUM),
    Variable("days", "1", "UTC days on which the cell was observed", dtype="int32", extra=_SUM),
    Variable(
        "observed_fraction", "1", "share of the cell's area that was observed at least once", extra=_SUM
    ),
    Variable("local_time", "h", "mean local solar time of the pixels", extra=_QUALITY),
]
_FACTOR = Variable("sampling_factor", "1", "any quantity's _sampling_error over its _std", extra=_QUALITY)
_SCATTERS = {
    "std": "sample standard deviation among pixels of {text}",
    "sampling_error": "error from observing only some days of the period, in the mean {text}",
}
_ERRORS = {
    "error": "standard error of the observed days' mean {text}",
    "systematic": "part of {name}_error that does not average out over cells and periods",
}
# Each ratio, the variable that it needs beside it, and how the cubes get it.
_RATIOS = {
    "ssa": ("aod", "Mean scattering optical depth over mean optical depth."),
    "asymmetry": ("ssa", "Weighted by the scattering optical depth."),
    **{
        f"effective_radius{sizes}": ("volume_fine", "From the mean volume and the mean cross-section.")
        for sizes in ("", "_fine", "_coarse")
    },
    "angstrom_exponent": ("aod", "From the mean optical depths at 443 and 865 nm."),
    "sphere_fraction": (
        "volume_coarse",
        "Mean volume of spheres over mean volume that may be non-spherical.",
    ),
}


class Reduction:
    """The arithmetic of one kind of L2 store. ``shaped`` names the volumes that may be non-spherical."""

    mean_sigma = "uncertainty"
    """The suffix of the mean of the pixels' own sigmas."""

    def __init__(
        self,
        variables: Mapping[str, Variable],
        wavelengths: Float64,
        settings: ReduceSettings,
        shaped: tuple[str, ...] = ("volume_coarse",),
    ) -> None:
        self.settings, self.wavelengths, self._declared = settings, wavelengths, dict(variables)
        gridded = [name for name, variable in variables.items() if variable.gridded]
        self.quantities = [name for name in gridded if not name.startswith("prior_share_")]
        self._shaped = [name for name in shaped if name in gridded]
        self._ratios = [name for name, (other, _) in _RATIOS.items() if name in gridded and other in gridded]
        self._diagnostics = {
            **{name: name for name in gridded if name not in self.quantities},
            **{f"{n}_{self.mean_sigma}": f"{n}_sigma" for n in self.quantities if f"{n}_sigma" in variables},
            **{f"mean_{name}": name for name in RESIDUALS if name in variables},
        }
        self._with_errors = [name for name in self.quantities if f"{name}_systematic" in variables]
        self.variables, self.details = self._contents()
        """The declarations of what `fields` yields: for a cube's root, and for its details."""

        self.means = [one for one in (*self.variables, *self.details) if one.name in self.quantities]
        self.area_means = AreaMeans(self.means, len(wavelengths))

        # Only what these need is summed.
        made = {one.name for one in (*self.variables, *self.details)}
        self._diagnostics = {name: source for name, source in self._diagnostics.items() if name in made}
        self._with_errors = [n for n in self._with_errors if {f"{n}_error", f"{n}_systematic"} & made]
        self._squared = [n for n in self.quantities if {f"{n}_std", f"{n}_sampling_error"} & made]
        self._blue = blue_band(wavelengths)

        def width(name: str) -> int:
            return len(wavelengths) if variables[name].dims else 1

        exact = {"tallies": TALLIES, "local_time": 1} | {name: width(name) for name in self.quantities}
        exact |= {f"{name}^2": width(name) for name in self._squared}
        exact |= {f"{name}:{part}": width(name) for name in self._ratios for part in ("above", "below")}
        rough = {name: width(source) for name, source in self._diagnostics.items()}
        rough |= {f"mean_{name}:known": 1 for name in RESIDUALS if name in variables}
        rough |= {f"{n}:{part}": width(n) for n in self._with_errors for part in ("systematic", "random^2")}
        self._columns: dict[str, tuple[int, slice]] = {}
        for kind, widths in enumerate((exact, rough)):
            for name, end in zip(widths, np.cumsum(list(widths.values())).tolist(), strict=True):
                self._columns[name] = kind, slice(end - widths[name], end)
        self.widths = sum(exact.values()), sum(rough.values())
        """How many sums of each kind of `Terms` a cell keeps."""

    @property
    def inputs(self) -> list[str]:
        """The L2 variables to read."""
        errors = (f"{name}_{part}" for name in self._with_errors for part in ("sigma", "systematic"))
        names = ["quality", "land_fraction", *self.quantities, *self._diagnostics.values(), *errors]
        return list(dict.fromkeys(names))

    def passes(self, pixels: Columns) -> Mask:
        """Which pixels the recipe's filters let through, and have every quantity."""
        keep = passes_filters(pixels, self.wavelengths, self.settings)
        for name in self.quantities:
            if name != "angstrom_exponent" or len(self.wavelengths) > 1:  # One band has no slope.
                keep &= np.isfinite(pixels[name]).reshape(len(keep), -1).all(axis=1)
        return keep

    def terms(self, pixels: Columns) -> Terms:
        """What each pixel adds to a cell that holds all of it."""
        count = len(pixels["lat"])
        terms = np.ones((self.widths[0], count)), np.ones((self.widths[1], count), np.float32)

        def put(name: str, values: NDArray[Any]) -> None:
            kind, columns = self._columns[name]
            terms[kind][columns] = values.reshape(count, -1).T

        hours = (pixels["time"] - pixels["time"].astype("datetime64[D]")) / np.timedelta64(1, "h")
        put("local_time", (hours + pixels["lon"] / 15) % 24)
        for name in self.quantities:
            put(name, pixels[name])
        for name in self._squared:
            put(f"{name}^2", np.square(pixels[name], dtype=np.float64))
        for name, source in self._diagnostics.items():
            values = pixels[source]
            if source in RESIDUALS:  # One pixel without polarisation must not blank its cell's mean.
                put(f"{name}:known", np.isfinite(values))
                values = np.where(np.isfinite(values), values, 0)
            put(name, values)
        weights = {}
        for name in self._ratios:
            weights[name], ratio = self._extensive(name, pixels)
            put(f"{name}:above", weights[name] * ratio)
            put(f"{name}:below", weights[name])
        for name in self._with_errors:
            whole, systematic = (
                weights.get(name, 1) * pixels[f"{name}_{of}"] for of in ("sigma", "systematic")
            )
            put(f"{name}:systematic", systematic)
            put(f"{name}:random^2", random_variance(whole, systematic))
        return Terms(np.ascontiguousarray(terms[0].T), np.ascontiguousarray(terms[1].T))

    def _extensive(self, name: str, pixels: Columns) -> tuple[Float64, Float64]:
        """A ratio's denominator, and the ratio, for each pixel."""
        value = pixels[name].astype(np.float64)
        if name == "ssa":
            return pixels["aod"].astype(np.float64), value
        if name == "asymmetry":
            return pixels["aod"].astype(np.float64) * pixels["ssa"], value
        if name.startswith("effective_radius"):
            own = [sizes for sizes in ("fine", "coarse") if name.endswith(sizes)] or ["fine", "coarse"]
            return sum(pixels[f"volume_{sizes}"] for sizes in own) / np.where(value > 0, value, np.inf), value
        if name == "sphere_fraction":
            return np.sum([pixels[volume] for volume in self._shaped], axis=0, dtype=np.float64), value
        # Angstrom's law, tau ~ wavelength^-alpha, carries the nearest band to the two wavelengths.
        blue, red = ANGSTROM_BANDS_NM
        depth = pixels["aod"][:, self._blue] * (blue / self.wavelengths[self._blue]) ** -value
        return depth, (red / blue) ** -value

    def fields(self, sums: Terms, period_days: Float64, areas: Float64) -> Iterator[tuple[str, NDArray[Any]]]:
        """At least the cube's variables, as (cell, 1 or wavelength), from cells' sums, days and areas."""
        tallies = sums.exact[:, :TALLIES].T[..., None].copy()
        count, weight, squared_weight, days, by_day, by_patch, footprints = tallies
        yield "count", count
        yield "weight", weight
        yield "days", days
        yield "observed_fraction", np.minimum(footprints * (1e3 * CELL_KM) ** 2 / areas[:, None], 1)
        weight = np.where(count >= self.settings.min_count, weight, np.nan)
        # Bessel's correction for unequal weights: n / (n - 1) if they are equal.
        bessel = weight**2 / np.where(count > 1, weight**2 - squared_weight, np.nan)
        # Kish's effective numbers: of independent random errors, and of days.
        draws, even_days = weight**2 / by_patch, weight**2 / by_day
        per_scatter = sampling_error(even_days, period_days[:, None])

        def mean(name: str) -> Float64:
            kind, columns = self._columns[name]
            return sums[kind][:, columns] / weight

        yield "local_time", mean("local_time")
        yield _FACTOR.name, np.where(per_scatter == 0, 0, per_scatter / np.sqrt(bessel))
        for name in self.quantities:
            value, below = mean(name), np.ones(1)
            if name in self._squared:
                variance = (square := mean(f"{name}^2")) - value**2
                variance[variance < 1e-14 * square] = 0  # Nothing but rounding.
                yield f"{name}_std", np.sqrt(variance * bessel)
                yield f"{name}_sampling_error", np.sqrt(variance) * per_scatter
            if name in self._ratios:
                below = mean(f"{name}:below")
                below[below <= 0] = np.nan
                with np.errstate(divide="ignore", invalid="ignore"):
                    ratio = mean(f"{name}:above") / below
                    if name == "angstrom_exponent":
                        ratio = np.log(ratio) / np.log(ANGSTROM_BANDS_NM[0] / ANGSTROM_BANDS_NM[1])
                value = np.where(np.isfinite(ratio), ratio, value)
            yield name, value
            if name in self._with_errors:
                systematic = mean(f"{name}:systematic")
                yield f"{name}_systematic", systematic / below
                yield f"{name}_error", np.sqrt(systematic**2 + mean(f"{name}:random^2") / draws) / below
        for name, source in self._diagnostics.items():
            known = mean(f"{name}:known") if source in RESIDUALS else 1.0
            yield name, mean(name) / np.where(known > 0, known, np.nan)

    def _contents(self) -> tuple[list[Variable], list[Variable]]:
        every = [*_SAMPLING, _FACTOR, *self._statistics()]
        listed = {one.name for one in _SAMPLING} | {n for n, of in self._diagnostics.items() if n == of}
        details = {_FACTOR.name, *(f"mean_{name}" for name in RESIDUALS)}
        for name in self.quantities:
            in_root, in_details = by_default(name, self._declared[name].rank)
            listed.update(in_root)
            details.update(in_details)
        self.requested = requested(self.settings.variables, [one.name for one in every])
        listed |= self.requested
        # Release 0.1.0's pixels give no errors of means, so the report shows one pixel's.
        details |= {"aod_uncertainty"} if "aod" not in self._with_errors else set()

        def linked(one: Variable) -> Variable:
            beside = [name for name in one.extra.get("ancillary_variables", "").split() if name in listed]
            return replace(one, extra=one.extra | {"ancillary_variables": " ".join(beside)})

        root = [linked(one) for one in every if one.name in listed]
        return root, [linked(one) for one in every if one.name in details and one.name not in listed]

    def _statistics(self) -> list[Variable]:
        """All that could be made."""
        found = [one for name in self.quantities for one in self._declare(self._declared[name])]
        for name, source in self._diagnostics.items():
            declared = self._declared[source]
            text, extra = f"mean over pixels of {declared.long_name}", declared.extra | _QUALITY
            # No standard name: one pixel's error is not the standard error of the cell's value.
            found.append(Variable(name, declared.units, text, declared.dims, extra=extra))
        return found

    def _declare(self, declared: Variable) -> list[Variable]:
        """A quantity's mean, and what stands beside it."""
        name, standard, others = declared.name, declared.standard_name, []
        standards = {"std": standard, "error": standard and f"{standard} standard_error"}
        for suffix, words in (_SCATTERS | (_ERRORS if name in self._with_errors else {})).items():
            text = words.format(name=name, text=declared.long_name)
            extra = _QUALITY | ({"cell_methods": "area: time: standard_deviation"} if suffix == "std" else {})
            other = Variable(f"{name}_{suffix}", declared.units, text, declared.dims, extra=extra)
            others.append(replace(other, standard_name=standards.get(suffix)))
        names = ["count", "days", *(one.name for one in others)]
        names += {f"{name}_{self.mean_sigma}"} & self._diagnostics.keys()
        extra = {**declared.extra, **_MEAN, "ancillary_variables": " ".join(names)}
        if name in self._ratios:
            extra["comment"] = _RATIOS[name][1]
        return [replace(declared, extra=extra), *others]
