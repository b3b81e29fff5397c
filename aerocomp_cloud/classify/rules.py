"""The rules that assign a source (Penning de Vries et al. 2015, Sect. 3.3), and how narrowly they do."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.classify.categories import ABSORPTIONS, GASES, NOT_ASSESSED, RULES, SIZES, SOURCES
from aerocomp_cloud.classify.points import Summary
from aerocomp_cloud.classify.settings import ClassifySettings
from aerocomp_cloud.common.arrays import Float64, Mask

MAX_MARGIN = 1.0
_SOURCE_OF_RULE = np.array([SOURCES.index(source) for source in RULES.values()])


@dataclass(frozen=True)
class Check:
    """A test of many boxes. The margin is positive where it passes, as a fraction of the threshold."""

    passed: Mask
    margin: NDArray
    needs: frozenset[str] = frozenset()
    """Gases without which it cannot pass."""
    vetoes: frozenset[str] = frozenset()
    """Gases that can only make it fail."""

    def __and__(self, other: "Check") -> "Check":
        margin = np.minimum(self.margin, other.margin)
        return Check(self.passed & other.passed, margin, self.needs | other.needs, self.vetoes | other.vetoes)

    def __or__(self, other: "Check") -> "Check":
        margin = np.maximum(self.margin, other.margin)
        return Check(self.passed | other.passed, margin, self.needs & other.needs, self.vetoes | other.vetoes)

    def __invert__(self) -> "Check":
        return Check(~self.passed, -self.margin, self.vetoes, self.needs)


@dataclass(frozen=True)
class Decision:
    """Codes of the source and the rule, and the margin; `NOT_ASSESSED` and NaN with too few points."""

    source: NDArray[np.int8]
    rule: NDArray[np.int8]
    margin: Float64


def decide(summary: Summary, settings: ClassifySettings) -> Decision:
    """The first rule that passes. Its margin also counts how nearly an earlier rule gave another source."""
    checks = _checks(summary, settings)
    rule = np.argmax([checks[name].passed for name in RULES], axis=0)
    source = _SOURCE_OF_RULE[rule]
    support, threat = np.full(rule.shape, -np.inf), np.full(rule.shape, -np.inf)
    for number, name in enumerate(RULES):
        same = _SOURCE_OF_RULE[number] == source
        support = np.where(same, np.maximum(support, checks[name].margin), support)
        threat = np.where(~same & (number < rule), np.maximum(threat, checks[name].margin), threat)
    margin = np.minimum(support, -threat).clip(0, MAX_MARGIN)
    assessed = summary.count >= settings.minimum_points
    return Decision(
        np.where(assessed, source + 1, NOT_ASSESSED).astype(np.int8),
        np.where(assessed, rule + 1, NOT_ASSESSED).astype(np.int8),
        np.where(assessed, margin, np.nan),
    )


def affected_rules(missing: Collection[str], settings: ClassifySettings) -> tuple[list[str], list[str]]:
    """The rules that missing gases switch off, and those that run without a gas that could veto them."""
    nothing = dict.fromkeys(("aod", "absorption", *GASES), np.zeros(0))
    checks = _checks(Summary(np.zeros(0), np.zeros((0, 9)), nothing, nothing), settings)
    off = [name for name, check in checks.items() if not check.needs.isdisjoint(missing)]
    vetoed = [name for name, check in checks.items() if not check.vetoes.isdisjoint(missing)]
    return off, [name for name in vetoed if name not in off]


def _above(values: NDArray, threshold: float, *needs: str) -> Check:
    # Rounded, so that a value stored in single precision can sit exactly on its threshold.
    margin = np.nan_to_num((values / threshold - 1).round(6), nan=-np.inf)
    return Check(margin > 0, margin, frozenset(needs))


def _below(values: NDArray, threshold: float) -> Check:
    margin = np.nan_to_num((1 - values / threshold).round(6), nan=-np.inf)
    return Check(margin > 0, margin)


def _checks(summary: Summary, settings: ClassifySettings) -> dict[str, Check]:
    mean = summary.mean
    shares = np.nan_to_num(summary.shares)
    dominant = shares.argmax(axis=-1)

    def kind(sizes: Collection[str], absorptions: Collection[str]) -> Check:
        """The dominant type is one of these. The margin is its lead in the share of AOD."""
        wanted = np.array([s in sizes and a in absorptions for s in SIZES for a in ABSORPTIONS])
        return Check(wanted[dominant], shares[..., wanted].max(axis=-1) - shares[..., ~wanted].max(axis=-1))

    def follows(name: str) -> Check:
        r = summary.correlation[name]
        return _above(r * np.abs(r), settings.r_squared, *([name] if name in GASES else []))

    no2, hcho = _above(mean["no2"], settings.no2, "no2"), _above(mean["hcho"], settings.hcho, "hcho")
    so2, co = _above(mean["so2"], settings.so2, "so2"), _above(mean["co"], settings.excess_co, "co")
    # A retrieved NO2 column can be zero or negative; the ratio is then as high as can be.
    much_hcho = _above(mean["hcho"] / np.maximum(mean["no2"], 1.0), settings.hcho_no2_ratio, "hcho", "no2")

    weak = ("non_absorbing", "neutral")
    hidden = follows("absorption") & ~_below(mean["aod"], settings.aod_absorbing)
    absorbing = kind(SIZES, ["absorbing"]) | (kind(SIZES, ["neutral"]) & hidden)
    aged_dust = kind(["medium"], ["absorbing"]) | (kind(["large", "medium"], ["neutral"]) & hidden)
    sulfate = kind(SIZES if settings.large_volcanic else ["medium", "small"], weak)
    thin = _below(mean["aod"], settings.aod_sea_salt)
    return {
        "small_absorbing": kind(["small"], ["absorbing"]),
        "absorbing_with_excess_co": absorbing & co,
        "absorbing_following_co": absorbing & follows("co"),
        "absorbing_following_hcho": absorbing & hcho & follows("hcho"),
        "large_absorbing": kind(["large"], ["absorbing"]),
        "absorbing_without_gases": aged_dust & ~follows("co") & ~no2 & ~hcho & ~so2,
        "small_with_hcho": kind(["small"], ["non_absorbing"]) & hcho & much_hcho,
        "with_no2": kind(SIZES, weak) & no2,
        "with_excess_co": kind(SIZES, weak) & co & ~no2,
        "following_so2": sulfate & so2 & follows("so2") & ~no2 & ~co,
        "thin_without_gases": kind(["large", "medium"], weak) & thin & ~no2 & ~hcho & ~so2 & ~co,
        "no_match": Check(np.ones(dominant.shape, dtype=bool), np.full(dominant.shape, np.inf)),
    }
