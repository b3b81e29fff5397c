"""What the usual products and models call each quantity. The first formula whose variables exist is used."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from aerocomp_cloud.readers.gridded.formula import Formula, parse_formula
from aerocomp_cloud.readers.gridded.units import quantity

_GRAVITY = 9.80665
_DRY_AIR = 28.9644
"""In g/mol."""


def _with(text: str, **details: Any) -> Formula:
    return replace(parse_formula(text), **details)


def _angstrom(short: str, long: str, short_nm: float, long_nm: float, caveat: str | None = None) -> Formula:
    """Eq. 1 of Penning de Vries et al. (2015)."""
    span, text = np.log(long_nm / short_nm), f"slope of {short} to {long}"
    return Formula((short, long), lambda a, b: np.log(a / b) / span, text, "aod", caveat=caveat)


def _albedo(text: str, nm: float) -> Formula:
    return _with(text, wavelength=nm)


def _geos_chem_burden(species: str, molar_mass: float) -> list[str | Formula]:
    """From mole fractions and each level's dry pressure in hPa. Older versions have no VV in the names."""
    sums = (" + ".join(f"SpeciesConc{vv}_{one}" for one in species.split()) for vv in ("VV", ""))
    return [
        f"sum(({total}) * Met_DELPDRY) * {molar_mass} / {_DRY_AIR} / {_GRAVITY}:100 kg m-2" for total in sums
    ]


def _geos_chem_depth(others: str = "") -> list[str | Formula]:
    bins = " + ".join(f"AODDust550nm_bin{number}" for number in range(1, 8))
    caveat = "holds only for output at 550 nm alone, since AODDust adds up all wavelengths"
    other_band = re.compile(r"AOD[A-Za-z]+(?!550nm)\d+(\.\d*)?nm")
    return [f"sum({bins}{others})", _with(f"sum(AODDust{others})", caveat=caveat, void_with=other_band)]


_GEOS_CHEM_OTHERS = " + ".join(f"AODHyg550nm_{name}" for name in ("SO4", "BCPI", "OCPI", "SALA", "SALC"))

PRESETS: dict[str, dict[str, list[str | Formula]]] = {
    "aerocomp": {
        "mass_dust": ["mass_cnai + mass_cai"],
        "mass_organic": ["mass_brc + mass_fnai"],
        "mass_sulfate": ["mass_fnas"],
        "mass_sea_salt": ["mass_cnas"],
        "angstrom_exponent": [_angstrom("aod_470", "aod_660", 470, 660)],
        "aod": ["aod_550"],
    },
    "MERRA-2 and GEOS": {
        "aod": ["TOTEXTTAU"],
        "aaod": ["TOTEXTTAU - TOTSCATAU"],
        "od550dust": ["DUEXTTAU"],
        "od550ss": ["SSEXTTAU"],
        "angstrom_exponent": ["TOTANGSTR"],
        "ssa": [_albedo("TOTSCATAU / TOTEXTTAU", 550)],
        "mass_bc": ["BCCMASS"],
        "mass_dust": ["DUCMASS"],
        "mass_organic": ["OCCMASS + BRCMASS", "OCCMASS"],
        "mass_sulfate": ["SO4CMASS"],
        "mass_nitrate": ["NICMASS25", "NICMASS"],
        "mass_sea_salt": ["SSCMASS"],
        "no2": ["TROPCOL_NO2"],
        "hcho": ["TROPCOL_HCHO", "TOTCOL_HCHO"],
        "so2": ["SO2CMASS", "TOTCOL_SO2"],
        "co": ["COCL", "TOTCOL_CO"],
    },
    "CAMS": {
        "aod": ["aod550"],
        "aod_fine": ["aodfm550"],
        "aaod": ["aodabs550"],
        "angstrom_exponent": [
            _angstrom("aod469", "aod670", 469, 670),
            _angstrom("aod550", "aod865", 550, 865),
        ],
        "ssa": [_albedo("ssa440", 440), _albedo("ssa550", 550), _albedo("1 - aodabs550 / aod550", 550)],
        "od550dust": ["duaod550"],
        "od550ss": ["ssaod550"],
        "mass_bc": ["aermssbchphil + aermssbchphob"],
        "mass_dust": ["aermssdus + aermssdum + aermssdul"],
        "mass_organic": ["aermssomhphil + aermssomhphob"],
        "mass_sulfate": ["aermsssu"],
        "mass_nitrate": ["aermssnif"],
        "mass_sea_salt": [
            _with(
                "(aermsssss + aermssssm + aermssssl) / 4.3",
                caveat="is taken to be at 80 % humidity, and is divided by 4.3 for its dry mass",
            )
        ],
        # Not tcno2: its stratospheric part alone passes the threshold for a tropospheric column.
        "hcho": ["tchcho"],
        "so2": ["tcso2"],
        "co": ["tcco"],
    },
    "AeroCom": {
        "aod": ["od550aer"],
        "aod_fine": ["od550lt1aer"],
        "aod_coarse": ["od550gt1aer"],
        "aaod": ["abs550aer"],
        "angstrom_exponent": ["ang4487aer", _angstrom("od440aer", "od870aer", 440, 870)],
        "ssa": [
            _albedo("ssa440aer", 440),
            _albedo("1 - abs440aer / od440aer", 440),
            _albedo("ssa550aer", 550),
            _albedo("1 - abs550aer / od550aer", 550),
        ],
        "od550dust": ["od550du"],
        "mass_bc": ["loadbc"],
        "mass_dust": ["loaddust", "loaddu"],
        "mass_organic": ["loadoa"],
        "mass_sulfate": ["loadso4"],
        "mass_nitrate": ["loadno3"],
        "mass_sea_salt": ["loadss"],
        "so2": ["loadso2"],
    },
    # CAM's plain names are means over the daylight hours, like ours; those in "dn" include the night.
    # Its second mode holds next to no dust. AODUV and AODVIS are RRTMG's bands of 345-441 and 441-625 nm.
    "CESM": {
        "aod": ["AODVIS", "AODVISdn"],
        "aaod": ["AODABS", "AODABSdn"],
        "od550dust": [
            "AODDUST",
            "AODDUSTdn",
            "AODDUST1 + AODDUST2 + AODDUST3",
            "AODdnDUST1 + AODdnDUST2 + AODdnDUST3",
            "AODDUST1 + AODDUST3",
            "AODdnDUST1 + AODdnDUST3",
        ],
        "angstrom_exponent": [
            _angstrom(f"AODUV{dn}", f"AODVIS{dn}", 393, 533, "is between bands centred on 393 and 533 nm")
            for dn in ("", "dn")
        ],
        "ssa": [_albedo(text, 550) for text in ("1 - AODABS / AODVIS", "1 - AODABSdn / AODVISdn", "SSAVIS")],
        "od550ss": ["AODSS", "AODSSdn"],
        "mass_bc": ["BURDENBC", "BURDENBCdn"],
        "mass_dust": ["BURDENDUST", "BURDENDUSTdn"],
        "mass_organic": [
            "BURDENPOM + BURDENSOA",
            "BURDENPOMdn + BURDENSOAdn",
            _with("BURDENPOM", caveat="lacks the secondary part, BURDENSOA"),
        ],
        "mass_sulfate": ["BURDENSO4", "BURDENSO4dn"],
        "mass_sea_salt": ["BURDENSEASALT", "BURDENSEASALTdn"],
    },
    "GEOS-Chem": {
        "aod": _geos_chem_depth(f" + {_GEOS_CHEM_OTHERS}"),
        "od550dust": _geos_chem_depth(),
        "od550ss": ["sum(AODHyg550nm_SALA + AODHyg550nm_SALC)"],
        "mass_bc": [*_geos_chem_burden("BCPI BCPO", 12.01), "sum(AerMassBC * Met_BXHEIGHT):ug m-2"],
        "mass_dust": [
            *_geos_chem_burden(" ".join(f"DSTbin{number}" for number in range(1, 8)), 29.0),
            *_geos_chem_burden("DST1 DST2 DST3 DST4", 29.0),
        ],
        "mass_organic": ["sum(TotalOA * Met_BXHEIGHT):ug m-2"],
        "mass_sulfate": [*_geos_chem_burden("SO4", 96.06), "sum(AerMassSO4 * Met_BXHEIGHT):ug m-2"],
        "mass_nitrate": [*_geos_chem_burden("NIT", 62.01), "sum(AerMassNIT * Met_BXHEIGHT):ug m-2"],
        "mass_sea_salt": [*_geos_chem_burden("SALA SALC", 31.4), "sum(AerMassSAL * Met_BXHEIGHT):ug m-2"],
    },
    "MODIS": {
        "aod": [
            "AOD_550_Dark_Target_Deep_Blue_Combined_Mean_Mean",
            "AOD_550_Dark_Target_Deep_Blue_Combined_Mean",
            "Aerosol_Optical_Depth_Land_Ocean_Mean_Mean",
            "Aerosol_Optical_Depth_Land_Ocean_Mean",
            "Optical_Depth_Land_And_Ocean_Mean_Mean",
            "Optical_Depth_Land_And_Ocean_Mean",
        ],
        "angstrom_exponent": [
            _with("Deep_Blue_Angstrom_Exponent_Land_Mean_Mean", caveat="covers land only"),
            _with("Deep_Blue_Angstrom_Exponent_Land_Mean", caveat="covers land only"),
        ],
    },
    "SeaWiFS Deep Blue": {
        "aod": ["aerosol_optical_thickness_550_land_ocean"],
        "angstrom_exponent": ["angstrom_exponent_land_ocean"],
    },
    "OMI": {
        "uvai": ["UVAerosolIndex"],
        "no2": ["ColumnAmountNO2TropCloudScreened", "ColumnAmountNO2Trop"],
        "so2": ["ColumnAmountSO2_PBL", "ColumnAmountSO2"],
    },
    "GOME-2 and TROPOMI": {
        "uvai": ["absorbing_aerosol_index", "aerosol_index_340_380", "aerosol_index_354_388"],
        "no2": ["tropospheric_NO2_column_number_density", "nitrogendioxide_tropospheric_column"],
        "hcho": ["tropospheric_HCHO_column_number_density", "formaldehyde_tropospheric_vertical_column"],
        "so2": ["SO2_column_number_density", "sulfurdioxide_total_vertical_column"],
        "co": ["CO_column_number_density", "carbonmonoxide_total_column"],
    },
    "MOPITT and AIRS": {"co": ["RetrievedCOTotalColumnDay", "TotCO_A"]},
}


def formulas(name: str, wavelength: float | None = None) -> list[Formula]:
    """The ways to a quantity: a variable of its own name, then the presets nearest to the wavelength."""
    entries = [entry for preset in PRESETS.values() for entry in preset.get(name, [])]
    found = [parse_formula(entry) if isinstance(entry, str) else entry for entry in entries]
    target = wavelength or quantity(name).wavelength or 0
    found.sort(key=lambda formula: abs((formula.wavelength or target) - target))
    return [Formula((name,)), *found]


def component_names(variables: Collection[str]) -> list[str]:
    """The components in one of our stores, without the statistics that it keeps beside each."""
    found = [name.removeprefix("mass_") for name in variables if name.startswith("mass_")]
    both = {name for name in found if f"volume_{name}" in variables}
    return sorted(name for name in both if not any(name.startswith(f"{other}_") for other in both))
