"""A stored format and its versions. Every reader passes what it found through `Format.upgrade`."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.store.files import replacing

T = TypeVar("T")
Fields = dict[str, Any]


@dataclass(frozen=True)
class Format:
    """To change a format, add a migration and a fixture of the version that it starts from."""

    name: str
    #: The first turns the fields of version 1 into those of version 2, and so on.
    migrations: tuple[Callable[[Fields], Fields], ...] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def upgrade(self, source: object, version: object, fields: Fields) -> Fields:
        """The fields as the current version has them. `source` names the file in messages."""
        if type(version) is not int or version < 1:
            raise D4LError(
                f"{source}: {version!r} is no version of a {self.name}; this release reads 1 to {self.version}",
                ErrorKind.DAMAGED,
            )
        if version > self.version:
            raise D4LError(
                f"{source}: version {version} of a {self.name} is from a newer release; upgrade d4l-net",
                ErrorKind.VERSION,
            )
        for migrate in self.migrations[version - 1 :]:
            fields = migrate(fields)
        return fields

    def read_json(self, path: Path, schema: type[T], remedy: str) -> T:
        """A JSON object with a `version` key, checked against `schema`. `remedy` is for a damaged one."""
        return msgspec.convert(self.read_fields(path, schema, remedy), schema)

    def read_fields(
        self, path: Path, schema: type, remedy: str, fill: Callable[[Fields], Fields] = dict
    ) -> Fields:
        """The same as plain fields, with those that `schema` does not name. `fill` adds any that may be absent."""
        try:
            fields = json.loads(path.read_bytes())
            fields = fill(self.upgrade(path, fields.pop("version"), fields))
            msgspec.convert(fields, schema)
            return {"version": self.version} | fields
        except D4LError:
            raise
        except (
            msgspec.MsgspecError,
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
            RecursionError,
        ) as error:
            detail = f" ({error})" if isinstance(error, msgspec.ValidationError) else ""
            raise D4LError(
                f"{path}: damaged, or no {self.name}{detail}; {remedy}", ErrorKind.DAMAGED
            ) from None

    def write_json(self, path: Path, value: object, indent: int | None = None, mode: int = 0o666) -> None:
        fields = {"version": self.version, **msgspec.to_builtins(value)}
        with replacing(path, mode) as stream:
            stream.write(json.dumps(fields, indent=indent).encode() + b"\n")
