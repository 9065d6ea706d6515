"""The methods by name."""

from d4l_net.methods.base import Method
from d4l_net.methods.fast import Fast
from d4l_net.methods.paper import D4L, AdaptThenCombine
from d4l_net.methods.prox_pda import ProxPDA

METHODS: dict[str, type[Method]] = {
    "fast": Fast,
    "linearized": D4L,
    "plain": D4L,
    "atc": AdaptThenCombine,
    "prox-pda": ProxPDA,
}
