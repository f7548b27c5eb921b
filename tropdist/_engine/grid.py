"""Where the grid's blocks and the factors' shards live, and the reduction from one to the other."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tropdist._cluster.runner import Ref, Runner

SIDES = ("row", "col")
_FAN_IN = 4


def total(side: int, *parts: Any) -> Any:
    """The sum of arrays, left to right. A part may be a block's whole result, which has an array for each side."""
    arrays = [part[side] if isinstance(part, tuple) else part for part in parts]
    if len(arrays) == 1:
        return arrays[0]
    result = arrays[0] + arrays[1]
    for array in arrays[2:]:
        result += array
    return result


@dataclass(frozen=True)
class Grid:
    runner: Runner
    shape: tuple[int, int]

    @cached_property
    def cells(self) -> list[tuple[int, int]]:
        """Each block's row shard and column shard."""
        return [(i, j) for i in range(self.shape[0]) for j in range(self.shape[1])]

    @cached_property
    def block_places(self) -> list[float]:
        return [n / len(self.cells) for n in range(len(self.cells))]

    @cached_property
    def members(self) -> list[list[list[int]]]:
        """For each side and shard, its blocks."""
        return [
            [[n for n, cell in enumerate(self.cells) if cell[side] == s] for s in range(self.shape[side])]
            for side in (0, 1)
        ]

    @cached_property
    def places(self) -> list[list[float]]:
        """For each side and shard: beside one of its blocks, and another block for each shard."""
        return [
            [self.block_places[blocks[s % len(blocks)]] for s, blocks in enumerate(shards)] for shards in self.members
        ]

    def map_blocks(
        self, name: str, function: Callable[..., Any], blocks: list[Ref], P: list[Ref], Q: list[Ref], *rest: Any
    ) -> list[Ref]:
        jobs = [(block, P[i], Q[j], *rest) for block, (i, j) in zip(blocks, self.cells)]
        return self.runner.map(name, function, jobs, self.block_places)

    def map_shards(self, name: str, function: Callable[..., Any], side: int, jobs: list[tuple[Any, ...]]) -> list[Ref]:
        return self.runner.map(name, function, jobs, self.places[side])

    def partial_sums(self, results: list[Ref], side: int, combine: Callable[..., Any] = total) -> list[list[Ref]]:
        """For each shard, the few parts that `combine(side, *parts)` turns into the sum over its blocks.

        The tree follows from the grid alone, so the order of additions is the same on any cluster.
        """
        shards = []
        for blocks, home in zip(self.members[side], self.places[side]):
            if len(blocks) == 1:
                shards.append([results[blocks[0]]])
                continue
            level = [(results[n], self.block_places[n], True) for n in blocks]
            while len(level) > _FAN_IN:
                groups = [level[n : n + _FAN_IN] for n in range(0, len(level), _FAN_IN)]
                jobs = [(side, *self._fetch(group, side, group[0][1])) for group in groups]
                places = [group[0][1] for group in groups]
                level = [
                    (ref, place, False) for ref, place in zip(self.runner.map("reduce", combine, jobs, places), places)
                ]
            shards.append(self._fetch(level, side, home))
        return shards

    def _fetch(self, parts: list[tuple[Ref, float, bool]], side: int, home: float) -> list[Ref]:
        """Of a block's result on another worker, only this side's array should travel."""
        return [
            self.runner.call("reduce", total, side, ref, place=place)
            if whole and not self.runner.together(place, home)
            else ref
            for ref, place, whole in parts
        ]
