"""Hands the maps of priors to the workers through the run's work, so that only the driver reads the files."""

from collections.abc import Mapping
from functools import lru_cache

from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.inversion.state.prior_maps import PriorMap
from aerocomp_cloud.store.objects.work import Work


def stage_prior_maps(work: Work, maps: Mapping[str, PriorMap]) -> None:
    for name, one in maps.items():
        work.write(f"prior-{name}", one.to_bytes())


@lru_cache(maxsize=1)
def staged_prior_maps(work_url: str, settings: str) -> dict[str, PriorMap]:
    """Fetched once by each process. ``settings``, as JSON, hold the maps' digests."""
    names = RetrievalSettings.model_validate_json(settings).inversion.prior_files()
    return {name: PriorMap.from_bytes(Work(work_url).require(f"prior-{name}")) for name in names}
