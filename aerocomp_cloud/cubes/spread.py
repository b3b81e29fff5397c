"""How much cubes differ when only the assumed refractive indices do."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Float64
from aerocomp_cloud.common.variables import Variable

FEWEST = Variable(
    "count",
    "1",
    "fewest pixels that touch the cell in any index set",
    dtype="int32",
    standard_name="number_of_observations",
    extra={"cell_methods": "area: time: sum", "coverage_content_type": "auxiliaryInformation"},
)

LEAST_OBSERVED = Variable(
    "observed_fraction", "1", "least share of the cell that was observed in any index set", extra=FEWEST.extra
)

_STATISTICS: dict[str, tuple[str, Callable[[Float64], Float64]]] = {
    "": ("mean", lambda members: members.mean(axis=0)),
    "_spread": ("sample standard deviation", lambda members: members.std(axis=0, ddof=1)),
    "_min": ("minimum", lambda members: members.min(axis=0)),
    "_max": ("maximum", lambda members: members.max(axis=0)),
}


def spread_variables(quantities: Sequence[Variable]) -> list[Variable]:
    return [
        replace(
            quantity,
            name=quantity.name + suffix,
            long_name=f"{text} across index sets of {quantity.long_name}",
            standard_name=None if suffix else quantity.standard_name,
            extra={**quantity.extra, "ancillary_variables": "count"},
        )
        for quantity in quantities
        for suffix, (text, _) in _STATISTICS.items()
    ]


def spread_fields(
    quantities: Sequence[Variable], members: Callable[[str], NDArray[Any]]
) -> Iterator[tuple[str, NDArray[Any]]]:
    """The values of a spread's variables. ``members`` gives one variable of every set, along a first axis."""
    for tally in FEWEST, LEAST_OBSERVED:
        yield tally.name, members(tally.name).min(axis=0)
    for quantity in quantities:
        values = members(quantity.name).astype(np.float64)
        for suffix, (_, statistic) in _STATISTICS.items():
            yield quantity.name + suffix, statistic(values)
