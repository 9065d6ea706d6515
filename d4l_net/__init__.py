"""Decentralized dictionary learning over one-way links that keep changing.

Every name here is imported on first use, so that an agent never loads scikit-learn.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from d4l_net.errors import D4LError as D4LError
    from d4l_net.estimators import DecentralizedDictionaryClassifier as DecentralizedDictionaryClassifier
    from d4l_net.estimators import DecentralizedDictionaryLearning as DecentralizedDictionaryLearning
    from d4l_net.estimators import DecentralizedLowRankSparse as DecentralizedLowRankSparse
    from d4l_net.estimators import DecentralizedNMF as DecentralizedNMF
    from d4l_net.estimators import DecentralizedSparsePCA as DecentralizedSparsePCA
    from d4l_net.model import Model as Model

__all__ = ["D4LError", "Model", "load_model"]  # not the estimators: `import *` must work without the extra

_MODULES = {"D4LError": "d4l_net.errors", "Model": "d4l_net.model"}
_ESTIMATORS = (
    "DecentralizedDictionaryClassifier",
    "DecentralizedDictionaryLearning",
    "DecentralizedLowRankSparse",
    "DecentralizedNMF",
    "DecentralizedSparsePCA",
)


def load_model(path: str | os.PathLike[str]) -> "Model":
    """Read a model.npz, or the run or state directory that holds one."""
    from pathlib import Path

    from d4l_net.store import model_file

    return model_file.load_model(Path(path))


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(_MODULES[name]), name)
    if name in _ESTIMATORS:
        return getattr(import_module("d4l_net.estimators"), name)
    raise AttributeError(f"module 'd4l_net' has no attribute '{name}'")


def __dir__() -> list[str]:
    from importlib.util import find_spec

    # help() fetches every name that is listed.
    return sorted({*globals(), *_MODULES, *(_ESTIMATORS if find_spec("sklearn") else ())})
