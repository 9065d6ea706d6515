"""The one place where what follows from a site's data is let out, masked or held back, as `disclosures` declares."""

from collections.abc import Sequence
from typing import TypeVar

from msgspec.structs import fields, replace

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.privacy.pads import FEWEST_MEMBERS, Pads
from d4l_net.privacy.streams import KEY_BYTES, public_key
from d4l_net.privacy.vault import Vault
from d4l_net.privacy.veils import WIDE, Grid
from d4l_net.protocol.disclosures import Disclosure, fields_that_are
from d4l_net.protocol.messages import Answer, Ready
from d4l_net.protocol.totals import veil_figure

Outgoing = TypeVar("Outgoing", bound=Answer | Ready)


class Gate:
    """Shares take their masks from `pads`, inside the mixer; and their noise inside the method."""

    def __init__(self, job: Job, vault: Vault) -> None:
        self._job = job
        self._secret = vault.entropy(KEY_BYTES) if job.masks else b""  # it never outlives the process
        self.mask_key = public_key(self._secret) if job.masks else b""
        self.pads: Pads | None = None

    def pair(self, partners: Sequence[bytes]) -> None:
        """From now on, masks are shared with the holders of these public keys."""
        if not self._job.masks:
            return
        try:
            self.pads = Pads(self._secret, partners)
        except ValueError:
            text = f"masks need {FEWEST_MEMBERS} members with sound keys, and the coordinator named fewer"
            raise D4LError(f"{text}; install the same release everywhere") from None

    def screen(self, message: Outgoing, gradient_size: float = 1.0) -> Outgoing:
        """The message as it may leave. A gradient is bulky, so it is veiled on a narrow grid around a public size."""
        masked = fields_that_are(Disclosure.MASKED, self._job, type(message))
        hidden = masked + fields_that_are(Disclosure.WITHHELD, self._job, type(message))
        if not hidden:
            return message
        changes = {field.name: field.default for field in fields(message) if field.name in hidden}
        if masked:
            assert self.pads is not None
            changes["veiled"] = veiled = {}
            for name in masked:
                grid = Grid.around(gradient_size) if name == "gradient" else WIDE
                purpose = f"epoch {message.epoch} order {message.serial} {name}"  # an order is answered once
                try:
                    veiled[name] = veil_figure(getattr(message, name), grid, self.pads, purpose)
                except (OverflowError, ValueError):
                    text = "the sums are too large for masks; add --standardize or --normalize"
                    raise D4LError(text, ErrorKind.OVERFLOW) from None
        return replace(message, **changes)
