"""A site's policy from a TOML file. Anything that is not understood is an error, never a permission."""

from pathlib import Path

import msgspec

from d4l_net.data.text import read_toml
from d4l_net.errors import D4LError, suggest
from d4l_net.problems.catalog import find_problem
from d4l_net.protocol.policy import PERMISSIVE, Policy
from d4l_net.store.archive import recast
from d4l_net.store.policy_file import POLICY_FILE, StoredPolicy

_KEYS = StoredPolicy.__struct_encode_fields__


def load_policy(path: Path | None) -> Policy:
    if path is None:
        return PERMISSIVE
    written = read_toml(path)
    settings = {}
    for spelling, value in POLICY_FILE.upgrade(path, written.pop("version", 1), written).items():
        key = spelling.strip().lower().replace("_", "-")
        if key not in _KEYS:
            raise D4LError(f"{path}: unknown key '{spelling}'; {suggest(key, _KEYS)}")
        if key in settings:
            raise D4LError(f"{path}: '{spelling}' is given twice; keep one")
        try:
            msgspec.convert({key: value}, StoredPolicy)
        except msgspec.MsgspecError as error:
            expected = str(error).partition(" - at ")[0].replace("`", "").replace(" | null", "").lower()
            raise D4LError(f"{path}: {spelling} = {value!r} is unfit; {expected}") from None
        settings[key] = value
    policy = recast(msgspec.convert(settings, StoredPolicy), Policy)
    for problem in policy.problems or ():
        try:
            find_problem(problem)
        except D4LError as error:
            raise D4LError(f"{path}: {error}") from None
    return policy
