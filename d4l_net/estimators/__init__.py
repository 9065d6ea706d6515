"""scikit-learn estimators, one for each problem."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401  (new in 1.6)
except ImportError as error:
    raise ImportError(
        "the estimators need the 'sklearn' extra; run \"pip install '.[sklearn]'\" in a clone of d4l-net, "
        "or \"pip install 'scikit-learn>=1.6'\""
    ) from error

from d4l_net.estimators.classifier import DecentralizedDictionaryClassifier
from d4l_net.estimators.transformers import (
    DecentralizedDictionaryLearning,
    DecentralizedLowRankSparse,
    DecentralizedNMF,
    DecentralizedSparsePCA,
)

__all__ = [
    "DecentralizedDictionaryClassifier",
    "DecentralizedDictionaryLearning",
    "DecentralizedLowRankSparse",
    "DecentralizedNMF",
    "DecentralizedSparsePCA",
]
