"""A job on whose every link somebody listens."""

from collections import defaultdict

import numpy as np

from d4l_net.protocol.codec import decode, encode
from d4l_net.protocol.messages import Share
from d4l_net.runtime.simulator import COORDINATOR
from tests.protocol.faults import faulty

PRIVATE = {"epsilon": 4.0, "sample_norm": 1.0}
MODES = {"plain": {}, "masks": {"masks": True}, "epsilon": PRIVATE, "both": PRIVATE | {"masks": True}}


def seed_entropy(job, seed=0):
    """So that a test's masks and noise are the same in every run."""
    for agent, site in job.sites.items():
        site.vault.entropy = np.random.default_rng([seed, agent]).bytes
    return job


def tapped(shards, **options):
    """The job, not yet run. `heard` gets every (sender, receiver, message) from an agent, as the wire has it."""
    job = seed_entropy(faulty(shards, **options))
    job.heard = []

    def listen(sender, receiver, message):
        if sender != COORDINATOR:
            job.heard.append((sender, receiver, decode(encode(message))))

    job.rules.append(listen)
    return job


def sent(job, kind, by=None):
    return [message for sender, _, message in job.heard if isinstance(message, kind) and by in (None, sender)]


def masses(job, by):
    """What each of that agent's shares added to its edge, in order: [φ | φD | tracked terms | probe]."""
    last, found = defaultdict(float), {}
    for sender, receiver, share in job.heard:
        edge = receiver, getattr(share, "epoch", 0)
        if sender == by and isinstance(share, Share) and (edge, share.round) not in found:
            found[edge, share.round] = share.totals - np.resize(last[edge], len(share.totals))
            last[edge] = share.totals
    return list(found.values())
