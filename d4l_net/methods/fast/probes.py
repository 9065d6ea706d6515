"""Probes tell when a step has spread: each agent mixes in signs whose true mean anyone can compute."""

from d4l_net.arrays import Array
from d4l_net.methods.starts import seeded
from d4l_net.topology.spreading import PROBE_WIDTH


def draw_probes(seed: int, step: int, agents: int) -> Array:
    """agents x PROBE_WIDTH, each +1 or −1."""
    return 2.0 * seeded(seed, step, 1).randint(2, size=(agents, PROBE_WIDTH)) - 1
