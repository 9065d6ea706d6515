"""A site's privacy ledger, and the noisy sums that a job under way has released."""

from typing import Annotated

from msgspec import Meta, Struct

from d4l_net.arrays import Array
from d4l_net.store.versions import Format

LEDGER = Format("privacy ledger")
RELEASE = Format("noisy sums")


class Ledger(Struct):
    #: By job id and step, the square of the parameter m of Gaussian differential privacy.
    jobs: dict[
        str, dict[Annotated[str, Meta(pattern=r"^[0-9]{1,12}$")], Annotated[float, Meta(ge=0, le=1e300)]]
    ]


class StoredRelease(Struct):
    job_id: str
    sums: Array
