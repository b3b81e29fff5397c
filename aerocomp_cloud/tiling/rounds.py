"""The rules of the halo rounds, and their executor in memory. The pipeline has the one on stores."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.observations import Observations
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.tiling.halo import State, TileSolution, canonical_order, originals, solve_tile
from aerocomp_cloud.tiling.settings import TilingSettings
from aerocomp_cloud.tiling.tiles import Tile, Tiling, add_up, pixel_keys

MOVED_SHARE = 0.05
"""A tile is solved again if more than this share of its halo has moved."""
WARM_MOVED_SHARE = 0.25
"""The same after a warm start, whose forecast errs in the composition but hardly in the amount of aerosol."""
# A warm start is near the minimum, so it stops sooner: after two or three runs of the forward model.
_WARM_SLACK = 32


class _Moving(Protocol):
    @property
    def movement(self) -> Sequence[Sequence[int]]:
        """As `TileSolution.movement`."""


Outcome = TypeVar("Outcome", bound=_Moving)


def settings_for(settings: RetrievalSettings, warm: bool) -> RetrievalSettings:
    """The settings with which the rounds solve."""
    tolerance = settings.inversion.tolerance * (_WARM_SLACK if warm else 1)
    return settings.model_copy(
        update={"inversion": settings.inversion.model_copy(update={"tolerance": tolerance})}
    )


class Step(NamedTuple):
    """One round of one tile."""

    round: int
    tile: int


class Rounds(Generic[Outcome]):
    """Which steps are due, what they read, and when an outcome has been read for the last time.

    Round 0 solves every tile, and the last round gives it results. In the rough rounds between, a tile is
    idle unless its halo has moved. A step waits only for the tile and its sources to pass the round before,
    so steps may be done in any order in which they fall due.
    """

    def __init__(self, tiling: Tiling, warm: bool = False, only: set[int] | None = None) -> None:
        self.tiling, self.last = tiling, tiling.settings.rounds
        self.due: list[Step] = []
        """The executor takes these, and answers each with `record` or `fail`."""
        self.results: dict[int, Outcome] = {}
        self.begun = [0] * (self.last + 1)
        """The steps of each round that have fallen due."""
        self._share, every = WARM_MOVED_SHARE if warm else MOVED_SHARE, range(len(tiling.tiles))
        self._rough: list[dict[int, Outcome]] = [{} for _ in every]
        self._absent = set() if only is None else set(every) - only
        self._passed = [0] * (self.last + 1)
        self._halo, self._moved = Counter[int](), [Counter[int]() for _ in every]
        # By round and tile: how many of its sources, and of its recipients, have passed. Itself counts too.
        self._sources_past, self._readers_past = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
        self._provisional: set[tuple[int, int]] = set()
        self._advance([Step(0, tile) for tile in every if not self._falls_due(Step(0, tile))])

    @property
    def tiles_by_round(self) -> list[int]:
        return [count for count in self.begun if count]

    @property
    def earliest(self) -> int:
        """The first round that some tile has yet to pass, or else the last."""
        return min(self._passed.count(len(self.tiling.tiles)), self.last)

    def is_final(self, step: Step) -> bool:
        """Whether the step gives the tile results."""
        return step.round == self.last or self.tiling.is_alone(step.tile)

    def start(self, step: Step) -> Outcome:
        """What the tile last gave, for a step after round 0."""
        rough = self._rough[step.tile]
        return rough[max(number for number in rough if number < step.round)]

    def lenders(self, step: Step) -> list[Outcome]:
        """What the tile's sources last gave before this round, however far they have gone since."""
        sources = self.tiling.sources[step.tile] if step.round else ()
        return [self.start(Step(step.round, source)) for source in sources if self._rough[source]]

    def recipients(self, tile: int) -> list[Tile]:
        return [self.tiling.tiles[recipient] for recipient in self.tiling.recipients[tile]]

    def record(self, step: Step, outcome: Outcome) -> list[Outcome]:
        """Returns the earlier outcomes that no step will read again."""
        if self.is_final(step):
            self.results[step.tile] = outcome
        else:
            self._rough[step.tile][step.round] = outcome
        for recipient, changed, held in outcome.movement:
            self._moved[recipient][step.round] += changed
            self._halo[recipient] += held if step.round == 0 else 0
        return self._advance([step])

    def fail(self, step: Step) -> None:
        """The tile gets no results, and lends what it last gave.

        If it is tried again, all that followed from it changes. So nothing that those steps read is spent.
        """
        self._absent.add(step.tile)
        self._provisional.add(step)
        self._advance([step])

    def _advance(self, passed: list[Step]) -> list[Outcome]:
        """Pass some steps, and all the idle ones that waited for them."""
        spent: list[Outcome] = []
        while passed:
            number, tile = step = passed.pop()
            self._passed[number] += 1
            readers = (tile, *self.tiling.recipients[tile]) if number < self.last else ()
            if step in self._provisional:
                self._provisional.update((number + 1, reader) for reader in readers)
            elif number:
                spent += self._release(step)
            for reader in readers:
                if _is_last(self._sources_past, (number, reader), self.tiling.sources[reader]):
                    following = Step(number + 1, reader)
                    passed += [] if self._falls_due(following) else [following]
        return spent

    def _falls_due(self, step: Step) -> bool:
        number, tile = step
        if tile in self._absent or tile in self.results:
            return False
        if 0 < number < self.last:
            moved = sum(self._moved[tile][one] for one in range(max(self._rough[tile]), number))
            if moved <= self._share * self._halo[tile]:
                return False
        self.due.append(step)
        self.begun[number] += 1
        return True

    def _release(self, step: Step) -> list[Outcome]:
        """An outcome is spent once the tile and its recipients have passed the round that supersedes it."""
        spent, number = [], step.round
        for tile in (step.tile, *self.tiling.sources[step.tile]):
            if _is_last(self._readers_past, (number, tile), self.tiling.recipients[tile]):
                rough = self._rough[tile]
                if number in rough or (number == self.last and tile in self.results):
                    spent += [rough.pop(earlier) for earlier in list(rough) if earlier < number]
        return spent


def _is_last(counts: Counter[tuple[int, int]], key: tuple[int, int], others: list[int]) -> bool:
    """Count one arrival, of a tile and some ``others``. True if all are now there."""
    counts[key] += 1
    return counts[key] > len(others) and bool(counts.pop(key))


@dataclass
class Solved:
    """The result of `solve_in_rounds`, in the order of the observations."""

    variables: dict[str, NDArray[Any]]
    seconds: dict[str, float]
    tiles_by_round: list[int]
    pixels_by_round: list[int] = field(default_factory=list)
    evaluations: int = 0


def solve_in_rounds(
    retrieval: Any,
    observations: Observations,
    settings: TilingSettings = TilingSettings(),  # noqa: B008
    *,
    multi_pixel: bool = True,
    start: State | None = None,
    diagnostics: bool = False,
) -> Solved:
    """Do in memory exactly the inversions that a run does, given a retrieval of `settings_for`."""
    keys = pixel_keys(observations.lat, observations.lon, observations.time, settings.size)
    tiling = Tiling(add_up(keys, np.ones(len(keys), np.int64)), settings, multi_pixel)
    original = originals(observations)
    order = canonical_order(observations.time, observations.lat, observations.lon)
    order = order[original[order] == order]
    members = [order[tile.holds(keys[order])] for tile in tiling.tiles]
    rounds = Rounds[TileSolution](tiling, start is not None)
    result, solved = Solved({}, {}, []), Counter[int]()
    while rounds.due:
        _, number = step = rounds.due.pop()
        offers = (lender.offers.get(number) for lender in rounds.lenders(step))
        first_guess = None if start is None else start[members[number]]
        solution = solve_tile(
            retrieval,
            tiling.tiles[number],
            observations.take(members[number]),
            rounds.start(step).state if step.round else first_guess,
            [loans for loans in offers if loans is not None],
            rounds.recipients(number),
            settings,
            final=rounds.is_final(step),
            diagnostics=diagnostics,
            kept=rounds.start(step).kept if step.round else None,
        )
        solved[step.round] += solution.solved
        result.evaluations += solution.evaluations
        for phase, seconds in solution.seconds.items():
            result.seconds[phase] = result.seconds.get(phase, 0.0) + seconds
        rounds.record(step, solution)
    result.tiles_by_round = rounds.tiles_by_round
    result.pixels_by_round = [solved[number] for number in sorted(solved)]
    row_of = np.empty(len(observations), np.intp)
    row_of[np.concatenate(members)] = np.arange(len(order))
    parts = [rounds.results[number].variables or {} for number in range(len(members))]
    for name in parts[0]:
        result.variables[name] = np.concatenate([part[name] for part in parts])[row_of[original]]
    return result
