"""How much of each experiment is run. Lengths are message exchanges, as the paper counts them."""

from collections.abc import Mapping
from dataclasses import dataclass

#: For each network, the exchanges of D4L and of ATC. With 0, that method is left out.
Lengths = Mapping[str, tuple[int, int]]

AGENTS = {"n1": 500, "n2": 500, "n3": 500, "n4": 10, "n5": 10, "n6": 50, "n7": 50, "n8": 250, "n9": 250}
_METHODS = ("linearized", "plain", "atc", "prox-pda")
_LARGE, _SMALL = ("n1", "n2", "n3"), ("n4", "n5", "n6", "n7", "n8", "n9")


@dataclass(frozen=True)
class Size:
    realisations: int
    boat_side: int  # of the central square that is denoised
    boat: Mapping[str, int]  # by method
    tuning_side: int
    tuning: int
    boat_digraphs: Lengths
    lung: Lengths
    faces_nnsc: Lengths
    faces_spca: Lengths
    patches: Lengths
    changing: int
    fast_steps: int = 30
    central_steps: int = 150
    ksvd_patches: int = 10_000


FULL = Size(
    realisations=5,
    boat_side=512,
    boat=dict.fromkeys(_METHODS, 1000),
    tuning_side=172,
    tuning=1000,
    boat_digraphs=dict.fromkeys(_LARGE, (1000, 1000)),
    lung=dict.fromkeys(_LARGE, (1500, 1500)),
    faces_nnsc=dict.fromkeys(_SMALL, (1500, 1500)),
    faces_spca=dict.fromkeys(_SMALL, (1500, 1500)),
    patches=dict.fromkeys(_SMALL, (1500, 1500)),
    changing=1500,
    ksvd_patches=40_000,
)
STANDARD = Size(
    realisations=1,
    boat_side=512,
    boat={"linearized": 1000, "plain": 1000, "atc": 200, "prox-pda": 200},
    tuning_side=172,  # which gives an agent as many patches as in the paper
    tuning=200,
    boat_digraphs=dict.fromkeys(_LARGE, (200, 200)),
    lung=dict.fromkeys(_LARGE, (1500, 750)),
    faces_nnsc=dict.fromkeys(_SMALL, (1500, 1500)),
    faces_spca=dict.fromkeys(_SMALL, (1500, 0)) | {"n4": (1500, 1500)},
    patches={"n4": (200, 200)},
    changing=800,
)
QUICK = Size(
    realisations=1,
    boat_side=96,
    boat=dict.fromkeys(_METHODS, 20),
    tuning_side=40,
    tuning=20,
    boat_digraphs={"n3": (4, 4)},
    lung={"n2": (20, 20)},
    faces_nnsc={"n4": (100, 100)},
    faces_spca={"n4": (40, 40)},
    patches={"n4": (20, 20)},
    changing=100,
    fast_steps=10,
    central_steps=20,
    ksvd_patches=1000,
)
