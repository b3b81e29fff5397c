"""The types, sources and rules of the classification. A category's code is its place here, counted from 1."""

SIZES = ("large", "medium", "small")
ABSORPTIONS = ("non_absorbing", "neutral", "absorbing")
TYPES = tuple(f"{size}_{absorption}" for size in SIZES for absorption in ABSORPTIONS)

SOURCES = ("biomass_burning", "desert_dust", "biogenic", "urban", "aged", "volcanic", "sea_salt", "unknown")

RULES = {
    "small_absorbing": "biomass_burning",
    "absorbing_with_excess_co": "biomass_burning",
    "absorbing_following_co": "biomass_burning",
    "absorbing_following_hcho": "biomass_burning",
    "large_absorbing": "desert_dust",
    "absorbing_without_gases": "desert_dust",
    "small_with_hcho": "biogenic",
    "with_no2": "urban",
    "with_excess_co": "aged",
    "following_so2": "volcanic",
    "thin_without_gases": "sea_salt",
    "no_match": "unknown",
}
"""Each rule, in the order of testing, and the source that it assigns."""

GASES = ("no2", "hcho", "so2", "co")
NOT_ASSESSED = 0
