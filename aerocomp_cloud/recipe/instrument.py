"""The instruments that a recipe can simulate: spelled out, or built in."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from aerocomp_cloud.common.bands import by_band, nearest_band
from aerocomp_cloud.common.observations import Instrument
from aerocomp_cloud.common.settings import Settings
from aerocomp_cloud.inversion.settings import BandNoise
from aerocomp_cloud.readers.satellite import instruments

# The gas tables end at 1099 nm, and the library's indices are extrapolated below 440 nm.
BAND_LIMITS_NM = (380, 1090)
_PARASOL_VIEWS = 14
ViewCount = Annotated[int, Field(ge=1, le=128)]
InstrumentName = Literal["parasol", "3mi", "dpc", "harp2", "spexone"]


class Polarimeter(Settings):
    """An instrument to simulate. What is left out is as PARASOL's, but every band is polarised."""

    name: str = Field("custom", pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,31}$")
    """Labels the granules and the results: up to 32 letters, digits, `_`, `.` or `-`."""
    bands: tuple[float, ...] = Field(min_length=1, max_length=instruments.MAX_BANDS)
    """Wavelengths from 380 to 1090 nm, outside the lines of oxygen and water vapour."""
    polarised: tuple[float, ...] | None = None
    """The bands that also measure Q and U. Default: all."""
    views: ViewCount | dict[float, ViewCount] = _PARASOL_VIEWS
    """Views of a pixel, up to 128: one number, or a mapping by wavelength."""
    reach_km: float = Field(980.0, gt=0, le=1500)
    """The views are spread evenly this far fore and aft. 980 km gives zenith angles up to 60 degrees."""
    noise: BandNoise = BandNoise()
    """`intensity` and `polarisation`, as in `inversion.noise`."""

    @field_validator("bands")
    @classmethod
    def _can_be_modelled(cls, given: tuple[float, ...]) -> tuple[float, ...]:
        bands, (low, high) = sorted(round(band, 2) for band in given), BAND_LIMITS_NM
        for band in bands:
            if not low <= band <= high:
                raise ValueError(
                    f"{band:g} nm is outside {low} to {high} nm, beyond which the built-in refractive "
                    "indices and gas absorption do not hold"
                )
            if instruments.in_absorption_band(band):
                raise ValueError(f"{band:g} nm lies in lines of oxygen or water vapour, and cannot be fitted")
            if bands.count(band) > 1:
                raise ValueError(f"{band:g} nm is listed twice")
        return tuple(bands)

    @model_validator(mode="after")
    def _names_its_own_bands(self) -> Self:
        self.instrument()
        self.view_counts()
        return self

    def instrument(self) -> Instrument:
        """What the physics needs of it."""
        wanted = self.bands if self.polarised is None else self.polarised
        chosen = {nearest_band(wavelength, self.bands, "polarised") for wavelength in wanted}
        polarised = [band in chosen for band in range(len(self.bands))]
        plain = instruments.with_bands(instruments.PARASOL, self.bands, polarised, self.name)
        return self.noise.applied_to(plain, "noise")

    def view_counts(self) -> tuple[int, ...]:
        return by_band(self.views, self.bands, (_PARASOL_VIEWS,) * len(self.bands), "views")


def _built_in(instrument: Instrument, **views: object) -> Polarimeter:
    bands = instrument.wavelengths_nm
    return Polarimeter.model_validate(
        {
            "name": instrument.name,
            "bands": bands,
            "polarised": [band for band, has in zip(bands, instrument.polarised, strict=True) if has],
            "noise": {
                "intensity": dict(zip(bands, instrument.noise_intensity, strict=True)),
                "polarisation": dict(zip(bands, instrument.noise_polarisation, strict=True)),
            },
            **views,
        }
    )


# docs/instruments.md gives the sources, and says what is assumed.
BUILT_IN: dict[InstrumentName, Polarimeter] = {
    "parasol": _built_in(instruments.PARASOL),
    "3mi": _built_in(instruments.THREE_MI, views=14),
    "dpc": _built_in(instruments.DPC, views=9),
    "harp2": _built_in(instruments.HARP2, views={440: 10, 550: 10, 670: 60, 870: 10}, reach_km=1100),
    "spexone": _built_in(instruments.SPEXONE, views=5, reach_km=1000),
}
