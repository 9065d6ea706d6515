"""A topology is what the user chose; it gives a schedule for whichever agents are members."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from d4l_net.errors import D4LError, ErrorKind, suggest
from d4l_net.topology.generators import GENERATORS, Recipe
from d4l_net.topology.schedule import Schedule, both_ways

BUILTIN = ("exponential", "ring", "complete", "star", "torus", "random")
FORMAT_VERSION = 1
_SEED_STREAM = 0x70B0  # keeps these draws apart from others made with the job's seed


@dataclass(frozen=True)
class Topology:
    name: str  # for display: a built-in name or a file's base name
    source: Recipe | Schedule  # a generator, or a list of links over agents 0..agents-1
    agents: int | None = None  # the size that a list of links fixes, or a generator's file suggests
    node_names: tuple[str, ...] = ()  # by agent id: what an imported trace called each node

    @classmethod
    def builtin(cls, name: str) -> "Topology":
        if name not in BUILTIN:
            raise D4LError(f"unknown topology '{name}'; {suggest(name, BUILTIN)}")
        return cls(name, Recipe(name))

    def build(self, members: Sequence[int], seed: int) -> Schedule:
        """A generator is rebuilt over the members, strongly connected; a list keeps their links."""
        if isinstance(self.source, Schedule):
            return Schedule.of(members, self.source.period, self.source.links)
        recipe, ids = self.source, np.array(sorted(set(members)), dtype=np.int64)
        if len(ids) < 2:
            return Schedule.of(members, 1, [])
        random = np.random.default_rng([_SEED_STREAM, seed if recipe.seed is None else recipe.seed])
        phases = GENERATORS[recipe.generator](len(ids), recipe, random)
        links = np.concatenate(
            [
                np.column_stack([np.full(len(src), phase), ids[src], ids[dst]])
                for phase, (src, dst) in enumerate(phases)
            ]
        )
        return Schedule.of(members, len(phases), both_ways(links) if recipe.undirected else links)

    def check_size(self, agents: int) -> None:
        """Refuse a job whose ids, 0..agents-1, are not those of a list of links. Generators fit any size."""
        if isinstance(self.source, Schedule) and agents != self.agents:
            raise D4LError(
                f"{self.name}: the schedule is for {self.agents} agents, but the job has {agents}; "
                f"use --agents {self.agents} or another topology"
            )

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe form that needs no other file."""
        stored: dict[str, Any] = {"version": FORMAT_VERSION, "name": self.name, "agents": self.agents}
        if isinstance(self.source, Recipe):
            return stored | {"recipe": asdict(self.source)}
        links = self.source.links.tolist()
        return stored | {"period": self.source.period, "links": links, "node_names": list(self.node_names)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Topology":
        """The file that holds this form checks its version."""
        try:
            if "recipe" in stored:
                return cls(stored["name"], Recipe(**stored["recipe"]), stored["agents"])
            schedule = Schedule.of(range(stored["agents"]), stored["period"], stored["links"])
            return cls(stored["name"], schedule, stored["agents"], tuple(stored["node_names"]))
        except (KeyError, TypeError, ValueError) as error:
            raise D4LError(
                f"the stored topology is damaged ({error!r}); restore it or start a new job",
                ErrorKind.DAMAGED,
            ) from None
