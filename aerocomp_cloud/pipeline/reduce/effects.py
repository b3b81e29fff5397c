"""The cubes of the radiative effect. Runs of L2's rows are computed and staged, and then reduced as usual."""

import io
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.api import recorded_settings
from aerocomp_cloud.common.arrays import Int64
from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.cubes.filters import FILTER_INPUTS, passes_filters
from aerocomp_cloud.cubes.layout import CubeLayout
from aerocomp_cloud.cubes.reduction import Reduction
from aerocomp_cloud.cubes.settings import ReduceSettings
from aerocomp_cloud.effects.errors import ErrorModel
from aerocomp_cloud.effects.pixels import ready_effects
from aerocomp_cloud.effects.variables import declare_effects
from aerocomp_cloud.inversion.state.parameters import by_name, state_names
from aerocomp_cloud.pipeline.reduce.plan import Plan
from aerocomp_cloud.pipeline.reduce.tasks import BlockTask, refuse_failures
from aerocomp_cloud.pipeline.runtime.cluster import Failure, Runner
from aerocomp_cloud.pipeline.runtime.pace import SECONDS_FOR_EFFECTS
from aerocomp_cloud.recipe.model import Recipe
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.tables.l2 import L2
from aerocomp_cloud.store.tables.l3 import effects_name
from aerocomp_cloud.store.tables.table import Columns, expand_runs, open_table

PART_ROWS = 8192
HOW_TO_GAIN = "results of an earlier release gain them from 'aerocomp retrieve --overwrite'"


class _Reduction(Reduction):
    mean_sigma = "sigma"

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys([*super().inputs, *FILTER_INPUTS]))


class EffectsPlan(Plan):
    def _reduction(self, recipe: Recipe, shaped: tuple[str, ...]) -> Reduction:
        l2, settings = self.l2, recorded_settings(self.l2.attrs)
        if absent := set(ErrorModel(settings.aerosol, l2.wavelengths).inputs) - l2.variables.keys():
            raise InputError(f"{l2.store}: lacks {min(absent)} or more; {HOW_TO_GAIN}")
        return _Reduction(declare_effects(settings.aerosol), l2.labels["wavelength"], recipe.reduce)

    def _name(self, period: str, coarse_resolution: float | None) -> str:
        return effects_name(period)

    def described(self, layout: CubeLayout) -> dict[str, str]:
        return {
            "title": f"Direct radiative effect of aerosol, {layout.period} means",
            "summary": "The clear-sky shortwave direct radiative effect of aerosol and of its species",
        }

    def prepared(self, tasks: list[BlockTask], runner: Runner, work: Work) -> list[BlockTask]:
        l2, read = self.l2, self.pieces_read(tasks)
        first = l2.starts[read] // PART_ROWS
        last = (l2.starts[read] + l2.pieces["count"][read] - 1) // PART_ROWS
        starts = (PART_ROWS * np.unique(expand_runs(first, last + 1 - first))).tolist()
        parts = [range(start, min(start + PART_ROWS, len(l2))) for start in starts]
        total, stage = sum(map(len, parts)), partial(_stage, l2.address, self.reduction.settings, work)
        seconds = total * SECONDS_FOR_EFFECTS
        done = runner.map(stage, parts, label="Effects", seconds=seconds, total=total, pixels=len)
        refuse_failures([one.reason for _, one in done if isinstance(one, Failure)], len(parts), "effects")
        return [replace(task, view=partial(_WithEffects, work=work)) for task in tasks]


def _part_name(first_row: int) -> str:
    return f"pixels/{first_row}.npy"


def _stage(source: tuple[str, str], rules: ReduceSettings, work: Work, rows: range) -> None:
    """Stage the effects of some rows, with NaN for those that the cubes leave out."""
    if work.read(_part_name(rows.start)) is not None:
        return
    l2 = open_table(L2, *source)
    settings = recorded_settings(l2.attrs)
    effects = ready_effects(settings.model_dump_json(), l2.wavelengths)
    names = dict.fromkeys(["time", "lat", "lon", "state", *FILTER_INPUTS, *effects.inputs])
    pixels = l2.read(list(names), np.array(rows))
    held = l2.root["unknown"].attrs["names"].split()
    state = by_name(pixels["state"], held, state_names(settings, l2.wavelengths))
    state[~passes_filters(pixels, l2.labels["wavelength"], rules)] = np.nan
    found, content = effects.of_pixels(pixels | {"state": state}), io.BytesIO()
    np.save(content, np.rec.fromarrays(list(found.values()), [(name, "<f4") for name in found]))
    work.write(_part_name(rows.start), content.getvalue())


class _WithEffects(L2):
    """An open store, whose columns include the staged effects."""

    def __init__(self, l2: L2, work: Work) -> None:
        vars(self).update(vars(l2))
        self._work = work

    def read(self, names: Sequence[str], rows: Int64) -> Columns:
        staged = [name for name in names if name.startswith("dre_")]
        found = super().read([name for name in names if name not in staged], rows)
        if staged:
            groups = np.split(rows, np.flatnonzero(np.diff(rows // PART_ROWS)) + 1)
            records = np.concatenate([self._staged(group) for group in groups])
            found |= {name: records[name] for name in staged}
        return found

    def _staged(self, rows: Int64) -> NDArray[np.void]:
        """Rows of one part."""
        first = int(rows[0]) // PART_ROWS * PART_ROWS
        return np.load(io.BytesIO(self._work.require(_part_name(first))))[rows - first]
