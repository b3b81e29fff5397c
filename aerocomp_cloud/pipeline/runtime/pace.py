"""The core time of the steps, for estimates."""

SECONDS_PER_PIXEL = 0.0045
"""A long run's cold inversion, with its overlaps, as `aerocomp bench` gives it."""
SECONDS_PER_TILE = 0.02
SECONDS_PER_REQUEST = 0.003
"""To a bucket, with its object's compression."""
SECONDS_TO_REDUCE = 1e-4
"""For a pixel."""
SECONDS_FOR_EFFECTS = 5e-4
"""For a pixel."""
