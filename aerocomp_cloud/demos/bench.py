"""The speed and the errors of the whole inversion, on a simulated scene that is tiled as a long run is."""

import platform
import resource
import sys
from importlib.util import find_spec
from time import process_time
from typing import Any

from llvmlite.binding import get_host_cpu_name

from aerocomp_cloud import __version__
from aerocomp_cloud.common.blas import one_blas_thread
from aerocomp_cloud.evaluation.stations.statistics import pair_statistics
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.pipeline.coverage import PIXELS_IN_A_YEAR
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.recipe.scene import Scene
from aerocomp_cloud.simulation.scene import simulate_scene
from aerocomp_cloud.tiling.settings import TilingSettings
from aerocomp_cloud.tiling.sweep import solve_in_tiles

# Two boxes meet on the date line, and each borrows 3 cells for 7 of its own, as an interior box of 32 by 32
# does. The three windows hold twelve overpasses each; those of a cloudless run hold ten.
SCENE = Scene(centre=(12.67, 180), size=(14, 14), overpasses=36, surface="coast", seed=4)
TILING = TilingSettings(days=24)
_SCORED = {
    "aod_565": ("aod", 2),
    "ssa_670": ("ssa", 3),
    "angstrom_exponent": ("angstrom_exponent", ...),
    **{name: (name, ...) for name in ("volume_bc", "volume_brc", "volume_cai", "volume_cnai")},
}
_THICK_AOD = 0.4


def bench(*, peer: bool = True) -> dict[str, Any]:
    """Invert a simulated scene of land, sea, smoke, dust and clouds on one core, in tiles and time windows.

    Parameters
    ----------
    peer
        Also time the forward model of sasktran2, if that is installed.

    Returns
    -------
    dict
        ``ms_per_pixel`` is the CPU time of all iterations, overlaps and uncertainties, without
        compilation. ``ms_by_phase`` divides it, ``peak_memory_mb`` is the process's, and ``errors`` are
        against the truth.

    Examples
    --------
    >>> ac.bench(peer=False)["data"]
    "simulated by aerocomp's own forward model"
    """
    with one_blas_thread():
        began = process_time()
        retrieval = Retrieval(RetrievalSettings(), PARASOL)
        scene = simulate_scene(SCENE, retrieval).clear()
        retrieval.solve(scene.observations.take(slice(0, 2)))
        ready = process_time()
        solved = solve_in_tiles(retrieval, scene.observations, TILING)
        seconds, pixels = process_time() - ready, len(scene.observations)
        phases = solved.seconds | {"the rest": seconds - sum(solved.seconds.values())}
        report: dict[str, Any] = {
            "ms_per_pixel": 1e3 * seconds / pixels,
            "pixels": pixels,
            "ms_by_phase": {phase: 1e3 * part / pixels for phase, part in phases.items()},
            "iterations_per_pixel": solved.evaluations / pixels,
            "tiles": solved.tiles,
            "exact_pixels": solved.exact_pixels,
            "good_share": float((solved.variables["quality"] == 0).mean()),
            "errors": _errors(solved.variables, scene.truth),
            "peak_memory_mb": _peak_memory_mb(),
            "core_hours_per_year": seconds / pixels * PIXELS_IN_A_YEAR / 3600,
            "setup_seconds": ready - began,
            "data": "simulated by aerocomp's own forward model",
            "machine": f"{get_host_cpu_name()}, {platform.system()}, Python {platform.python_version()}",
            "version": __version__,
            "peer": None,
        }
        if peer and find_spec("sasktran2"):
            from aerocomp_cloud.demos.peer import race

            timed = race(retrieval)
            report["peer"] = timed | {"inversion_speedup": timed["peer_forward_ms"] / report["ms_per_pixel"]}
    return report


def _errors(found: dict[str, Any], truth: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Of AOD everywhere, and of the rest where the aerosol is thick enough to show its make-up."""
    thick, errors = truth["aod"][:, 0] >= _THICK_AOD, {}
    for label, (name, band) in _SCORED.items():
        ours, true = (one[name][:, band][thick | (name == "aod")] for one in (found, truth))
        statistics = pair_statistics(true, ours)
        errors[label] = {key: float(statistics[key]) for key in ("rmse", "bias", "r")}
    return errors


def _peak_memory_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def describe_bench(report: dict[str, Any]) -> str:
    lines = [
        f"{report['ms_per_pixel']:.2f} ms per pixel-overpass of a long run on one core ({report['machine']})",
        *(f"  {ms:6.3f}  {phase}" for phase, ms in report["ms_by_phase"].items()),
        f"{report['pixels']:,} simulated pixel-overpasses, {report['good_share']:.1%} with a good fit",
        f"{report['iterations_per_pixel']:.1f} iterations each, in {report['tiles']} tiles",
        f"{report['peak_memory_mb']:.0f} MB at the peak",
        f"{report['core_hours_per_year']:.0f} core-hours for a global year of {PIXELS_IN_A_YEAR:.0e} pixels",
        f"Errors against the truth (but for AOD, where AOD at 443 nm is at least {_THICK_AOD}):",
        *(
            f"  {name:18} RMSE {one['rmse']:8.4f}  bias {one['bias']:+8.4f}  R {one['r']:.3f}"
            for name, one in report["errors"].items()
        ),
    ]
    if not (peer := report["peer"]):
        return "\n".join([*lines, "The peer was not timed: that needs aerocomp-cloud[peer]."])
    lines += [
        f"One forward call of sasktran2: {peer['peer_forward_ms']:.1f} ms, "
        f"or {peer['peer_jacobians_ms']:.0f} ms with Jacobians",
        f"  our forward model: {peer['forward_ms']:.3f} ms, {peer['forward_speedup']:.0f} times faster; "
        f"with Jacobians {peer['jacobians_ms']:.3f} ms",
        f"  our whole inversion: {peer['inversion_speedup']:.1f} times faster",
        f"  largest difference in I between the two: {peer['largest_difference']:.2%}",
    ]
    return "\n".join(lines)
