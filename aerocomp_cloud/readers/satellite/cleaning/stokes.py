"""Reference frames of Q and U, and the test that tells them apart.

Air polarises blue light at right angles to the scattering plane, so in the right frame that component
carries nearly all of the polarisation of the bluest polarised band.
"""

from typing import get_args

import numpy as np

from aerocomp_cloud.common.arrays import Float32
from aerocomp_cloud.common.geometry import polarisation_angle
from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.readers.satellite.settings import Frame

FRAMES: tuple[Frame, ...] = get_args(Frame)
GOOD_SHARE = 0.7
_SAMPLE_PIXELS = 512
_MIN_POLARISATION = 0.02


def to_meridian(frame: Frame, pixels: Observations) -> None:
    """Bring Q and U from another frame into ours, in place."""
    if frame != "meridian":
        pixels.q[:], pixels.u[:] = _in_ours(frame, pixels.q, pixels.u, pixels.sza, pixels.vza, pixels.raa)


def _in_ours(frame: Frame, q: Float32, u: Float32, *angles: Float32) -> tuple[Float32, Float32]:
    plane, _, negated = frame.partition("-minus-")
    q, u = -q if "q" in negated else q, -u if "u" in negated else u
    if plane == "meridian":
        return q, u
    turn = 2 * polarisation_angle(*angles)
    cos, sin = np.cos(turn), np.sin(turn)
    return q * cos - u * sin, q * sin + u * cos


class FrameTest:
    """Sums over a sample of the pixels that it is shown."""

    def __init__(self) -> None:
        self._perpendicular = dict.fromkeys(FRAMES, 0.0)
        self._polarised = self._intensity = 0.0

    def add(self, pixels: Observations) -> None:
        if not any(pixels.instrument.polarised):
            return
        sample = np.s_[:: max(1, len(pixels) // _SAMPLE_PIXELS), pixels.instrument.polarised.index(True)]
        values = np.array([getattr(pixels, name)[sample] for name in ("i", "q", "u", "sza", "vza", "raa")])
        i, q, u, sza, vza, raa = values[:, np.isfinite(values).all(0) & (values[0] > 0)]
        turn = 2 * polarisation_angle(sza, vza, raa)
        for frame in FRAMES:
            ours = _in_ours(frame, q, u, sza, vza, raa)
            self._perpendicular[frame] -= float(ours[0] @ np.cos(turn) + ours[1] @ np.sin(turn))
        self._polarised += float(np.hypot(q, u).sum())
        self._intensity += float(i.sum())

    def share(self, frame: Frame = "meridian") -> float:
        """The share of the polarisation that lies as expected; NaN if there is too little to tell."""
        if self._polarised <= _MIN_POLARISATION * self._intensity:
            return np.nan
        return self._perpendicular[frame] / self._polarised

    def best(self, plane: str = "") -> Frame:
        """Our own frame, unless another fits well and clearly better. A ``plane`` leaves only signs open."""
        frames = [frame for frame in FRAMES if frame.startswith(plane)]
        # In the scattering plane U is too small to show its sign, so the usual conventions are listed first.
        best = max(frames, key=lambda frame: self.share(frame) - 1e-4 * frames.index(frame))
        return best if self.share(best) > max(GOOD_SHARE, self.share(frames[0]) + 0.03) else frames[0]

    def complaint(self, assumed: Frame) -> str | None:
        """The warning that is due if the data were taken to be in the frame ``assumed``."""
        best = self.best()
        share, most = self.share(assumed), self.share(best)
        if not (share < GOOD_SHARE or most > share + 0.1):
            return None
        advice = f"; ingest.stokes_frame={best} gives {most:.0%}" if most > GOOD_SHARE else ""
        return (
            f"Q and U look to be in another reference frame: only {share:.0%} of the polarisation in the "
            "bluest polarised band is perpendicular to the scattering plane, "
            f"where over 90% is usual{advice}"
        )
