"""What each cube lacks, and the revision that gives it that.

A cube records a digest of what each slab was made from. An update writes the slabs whose digest differs.
"""

import json
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, starmap
from typing import Any

from aerocomp_cloud.common.variables import Variable
from aerocomp_cloud.cubes.attrs import cube_attrs
from aerocomp_cloud.cubes.layout import CubeLayout
from aerocomp_cloud.pipeline.reduce.plan import Plan
from aerocomp_cloud.pipeline.reduce.tasks import Cube
from aerocomp_cloud.store.commit.adapter import DETAILS
from aerocomp_cloud.store.commit.checked import Checked
from aerocomp_cloud.store.commit.manifest import SOURCES, Listing
from aerocomp_cloud.store.commit.metadata import Root, as_json, is_outdated, store_attrs
from aerocomp_cloud.store.commit.revision import Revision, settle
from aerocomp_cloud.store.objects.checksums import fingerprint
from aerocomp_cloud.store.objects.folder import DamagedStoreError, Folder
from aerocomp_cloud.store.tables.l3 import Shape, slab_of, stored_chunks

Sources = dict[Shape, str]
Tallies = dict[Shape, dict[str, int]]
Contents = tuple[Sequence[Variable], Sequence[Variable]]
"""The variables of a cube's root, and its details."""


class CubeRevision:
    """Of a cube that is up to date, only what a repair withdrew is written."""

    def __init__(
        self, plan: Plan, layout: CubeLayout, sources: Sources, contents: Contents, digest: str, renew: bool
    ) -> None:
        self.plan, self.layout, self.sources = plan, layout, sources
        self.listing, root = Listing("l3"), settle(store := plan.output / layout.name)
        self._attrs = store_attrs("l3", "Aerosol composition", plan.recipe.record(), digest)
        self.tallies: Tallies = {}
        """Of the pixels in each slab, if this is the monthly cube."""
        self._stale: set[Any] | None = None
        self.made = root if root and _is_made(root, layout, digest, renew) else None
        if self.made:
            self._stale = set(map(slab_of, self.made.withdrawn))
            self.revision = Revision(store, digest, only=self.made.withdrawn)
        else:
            earlier, tallies = _recorded(store, root)
            if kept := {slab for slab, source in sources.items() if earlier.get(slab) == source}:
                self._stale = {*sources, *earlier} - kept
                self.tallies = {slab: one for slab, one in tallies.items() if slab in kept}
                digest = fingerprint(digest, root and root.version)
            self.revision = Revision(store, digest, patch=bool(kept))
        listed, details = ([layout.described(one) for one in variables] for variables in contents)
        bands = len(plan.l2.labels["wavelength"])
        self.cube = Cube(self.revision.draft, layout.chunk, bands, listed, details, layout)

    def lacks(self, slab: Shape) -> bool:
        return self._stale is None or slab in self._stale

    def tally(self) -> Counter[str]:
        if self.made:
            return Counter(json.loads(self.made.attrs["pixel_tally"]))
        counts: Counter[str] = Counter()
        for one in self.tallies.values():
            counts.update(one)
        return counts

    def begin(self) -> None:
        self.revision.begin(self._attrs, self.cube.names)

    def finish(self, own_attrs: dict[str, Any]) -> None:
        """Write the coordinates and all metadata, and commit the cube."""
        if self.made and not self.made.withdrawn:
            return
        layout, l2, stale = self.layout, self.plan.l2, set() if self.made else self._stale
        coordinates = layout.coordinates(l2.labels["wavelength"])
        changed = [(one, values) for one, values in coordinates if "time" in one.dims or not stale]
        objects = chain.from_iterable(starmap(self.cube.encode_coordinate, changed))
        self.listing.add(self.revision.draft.write(objects))
        ours = self._attrs | {"title": f"Aerosol composition, {layout.period} means"} | own_attrs
        ours["status"], details = l2.attrs["status"], " ".join(one.name for one in self.cube.details)
        attrs = self.made.attrs if self.made else cube_attrs(layout, ours, l2.attrs, self.plan.recipe.reduce)
        placement = {"origin": layout.origin, "retired": [list(chunk) for chunk in layout.retired]}
        record = as_json({"sources": sorted(self.sources.items()), "tallies": sorted(self.tallies.items())})
        self.revision.commit(
            attrs | {"coordinates": "time_bnds lat_bnds lon_bnds", DETAILS: details},
            self.cube.nodes(coordinates, placement),
            self.listing,
            {SOURCES: record},
            self._emptied(stale) if stale else (),
        )

    def _emptied(self, stale: set[Any]) -> list[str]:
        """The objects of those stale slabs that were not written again."""
        assert self.revision.old
        earlier = Checked(self.revision.store, self.revision.old)
        empty = stale - {slab_of(key) for _, page in self.listing.pages() for key in page}
        pages = {str(time) for time, _, _ in empty}
        return [key for page in pages for key in earlier.page(page) if slab_of(key) in empty]


def _is_made(root: Root, layout: CubeLayout, digest: str, renew: bool) -> bool:
    if root.attrs.get("fingerprint") != digest or root.is_partial or (renew and is_outdated(root.attrs)):
        return False
    return (stored := stored_chunks(root)) is not None and stored[1] == layout.chunk


def _recorded(store: Folder, root: Root | None) -> tuple[Sources, Tallies]:
    """Nothing, unless the cube is whole and says what it was made from."""
    record = {}
    if root and root.seal and not (root.is_partial or root.withdrawn):
        with suppress(DamagedStoreError):
            record = json.loads(Checked(store, root).read(SOURCES) or b"{}")
    sources, tallies = (
        {(time, y, x): one for (time, y, x), one in record.get(key, ())} for key in ("sources", "tallies")
    )
    return sources, tallies
