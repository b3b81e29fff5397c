"""Saved partial results, from which an interrupted build resumes."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from numpy.typing import ArrayLike

from aerocomp_cloud.optics.build.optics import Optics

# Raise this when a change to the physics makes saved results stale.
_METHOD_VERSION = 1


def checkpointed(
    folder: Path, kind: str, inputs: Sequence[ArrayLike], compute: Callable[[], Optics]
) -> Optics:
    """The result of `compute`, which depends on `inputs` alone, from `folder` if it is there."""
    numbers = np.concatenate([np.ravel(part) for part in (_METHOD_VERSION, *inputs)])
    digest = hashlib.sha256(numbers.astype(np.complex64).tobytes()).hexdigest()[:20]
    path = folder / f"{kind}-{digest}.npz"
    try:
        with path.open("rb") as stream, np.load(stream) as saved:
            return Optics(**saved)
    except (FileNotFoundError, BadZipFile, EOFError, ValueError):  # Absent, damaged or half written.
        optics = compute()
    np.savez(path, **optics._asdict())
    return optics
