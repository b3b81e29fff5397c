"""What became of the pixels, and how well they were fitted: counts that add across tasks."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.arrays import Mask
from aerocomp_cloud.inversion.products.variables import Quality

BINS = 40
BIN_WIDTHS = {"residual": 0.0025, "residual_dolp": 0.00075}
"""The last bin of a histogram also takes everything larger."""


def tally(pixels: Mapping[str, NDArray[Any]], counted: Mask, averaged: Mask) -> Counter[str]:
    """Of the ``counted`` pixels: ``retrieved``, ``averaged``, each flag, and bins such as ``residual:7``."""
    quality = pixels["quality"][counted].astype(np.int64)
    counts = Counter(retrieved=len(quality), averaged=int((counted & averaged).sum()))
    counts.update({str(flag.name).lower(): int(np.count_nonzero(quality & flag.value)) for flag in Quality})
    for name in BIN_WIDTHS.keys() & pixels.keys():
        values = pixels[name][counted]
        bins = np.minimum(values[np.isfinite(values)] / BIN_WIDTHS[name], BINS - 1).astype(np.int64)
        counts.update({f"{name}:{index}": n for index, n in enumerate(np.bincount(bins).tolist()) if n})
    return counts
