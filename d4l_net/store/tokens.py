"""Token and key files: one line, `d4l<version>-<role>-<letters>`, that survives mail and copying by hand."""

import base64
import re
from pathlib import Path

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.store.files import replacing
from d4l_net.store.versions import Format

TOKEN = Format("token")
PRIVATE = 0o600


def write_secret(path: Path, role: str, payload: bytes) -> None:
    text = f"d4l{TOKEN.version}-{role}-{base64.b32encode(payload).decode().rstrip('=').lower()}\n".encode()
    if not path.exists() or path.read_bytes() != text:
        with replacing(path, PRIVATE) as stream:
            stream.write(text)


def parse_secret(path: Path, text: str, size: int) -> tuple[str, bytes]:
    """The role, and a payload of `size` bytes."""
    match = re.fullmatch(r"d4l([0-9]{1,9})-([a-z]+)-(.*)", "".join(text.split()))
    if match:
        fields = TOKEN.upgrade(path, int(match[1]), {"role": match[2], "letters": match[3]})
        try:
            payload = base64.b32decode(fields["letters"] + "=" * (-len(fields["letters"]) % 8), casefold=True)
        except ValueError:
            payload = b""
        if len(payload) == size:
            return fields["role"], payload
    message = f"{path}: not a whole d4l-net token; copy it again from the coordinator's --out directory"
    raise D4LError(message, ErrorKind.TOKEN)
