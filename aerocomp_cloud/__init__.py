"""Global maps of aerosol composition from multi-angle polarimeters.

The names in ``__all__`` are the whole public API. They load on first use, so that importing the
package stays quick.

The examples take ``ac`` for this package, ``xr`` for xarray and ``Path`` from pathlib. They read simulated
files, which these commands make in a clone::

    aerocomp demo --output demo
    python -m scripts.simulate_station demo/simulated/truth.csv out/simulated.lev20
    python -m scripts.simulate_inversions out/simulated.all
    python -m benchmarks.sky_scans out
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

_HOMES = {
    "InputError": "common.errors",
    "RunError": "common.errors",
    "simulate": "demos.simulate",
    "demo": "demos.demo",
    "bench": "demos.bench",
    "Recipe": "recipe.model",
    "load_recipe": "recipe.model",
    "open_observations": "api",
    "invert": "api",
    "radiances": "api",
    "spectral_optics": "pipeline.spectral",
    "radiative_effect": "pipeline.effects",
    "run": "pipeline.run",
    "ingest": "pipeline.run",
    "retrieve": "pipeline.run",
    "reduce": "pipeline.run",
    "reduce_effects": "pipeline.effects",
    "calibrate": "pipeline.calibrate",
    "plan": "pipeline.plan",
    "status": "pipeline.status",
    "verify": "pipeline.verify",
    "export": "pipeline.export",
    "inspect_granule": "readers.satellite.inspection",
    "Reader": "readers.satellite.model",
    "Granule": "readers.satellite.model",
    "Measurements": "readers.satellite.model",
    "Instrument": "common.observations",
    "Observations": "common.observations",
    "read_aeronet": "readers.photometer.aeronet",
    "validate": "evaluation.stations.validation",
    "ground_sky": "ground.sky.method",
    "ground_partition": "ground.partition",
    "ground_absorption": "ground.absorption",
    "ground_compare": "ground.side_by_side",
    "ClassifySettings": "classify.settings",
    "classify_aerosol": "classify.gaca",
    "compare": "evaluation.models.compare",
    "as_retrieved": "evaluation.models.operator",
    "surface_pm25": "evaluation.particulate",
    "comparison_table": "evaluation.models.scores",
    "plot_comparison": "figures.comparison",
    "region_statistics": "evaluation.region_tables",
    "series": "evaluation.series.table",
    "trend_map": "evaluation.series.maps",
    "plot_series": "figures.series",
    "view": "viewer.server",
    "publish": "pipeline.publish.version",
    "report": "pipeline.report",
    "plot_fit": "pipeline.report_pixel",
    "build_table": "optics.build.assemble",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
