"""A site's policy file. Like a job file, it may leave its version out."""

from typing import Annotated

from msgspec import Meta, Struct

from d4l_net.store.versions import Format

POLICY_FILE = Format("policy file")


class StoredPolicy(Struct, rename="kebab"):
    allow_init_samples: bool = False
    min_samples: Annotated[int, Meta(ge=0)] = 1
    min_agents: Annotated[int, Meta(ge=0)] = 1
    problems: tuple[str, ...] | None = None
    require_masks: bool = False
    max_epsilon: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    delta: Annotated[float, Meta(ge=1e-100, lt=1)] = 1e-5
