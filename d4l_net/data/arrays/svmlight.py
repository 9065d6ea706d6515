"""svmlight and LIBSVM files, through scikit-learn: a label, and then index:value pairs, on each line."""

import io

import numpy as np

from d4l_net.data.convert import Stored, to_samples
from d4l_net.data.labels import yield_to_label_file
from d4l_net.data.table import Draft, Request, missing_extra, refusing_damage
from d4l_net.data.text import read_text

_ZERO_BASED = b"# Column indices are zero-based"  # as scikit-learn may say at the top


def read(request: Request) -> Draft:
    path = request.path
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError:
        raise missing_extra(path, "svmlight files", "sklearn", "scikit-learn") from None
    content = read_text(path, request.options.encoding).encode()
    with refusing_damage(path, "svmlight"):
        matrix, labels = load_svmlight_file(io.BytesIO(content), zero_based=True, multilabel=True)
    # Nothing states the first index. A file that never uses 0 counts from 1, as LIBSVM does.
    from_zero = not matrix.nnz or matrix.indices.min() == 0 or _ZERO_BASED in content[:1000]
    if not from_zero:
        matrix = matrix[:, 1:]
    notes = [f"svmlight with indices from {int(not from_zero)}"]
    if not request.transpose and matrix.shape[1] < request.features:
        notes.append(f"features after the first {matrix.shape[1]:,} taken as zero")
        matrix.resize(matrix.shape[0], request.features)
    draft = to_samples(str(path), Stored.of_sparse(matrix.shape, matrix.dtype, lambda: matrix), request)
    draft.notes += notes
    if request.transpose:
        draft.notes.append("labels set aside")
    elif any(labels):
        words = [",".join(str(label).removesuffix(".0") for label in several) or "none" for several in labels]
        draft.labels = np.array(words, dtype=str)
        yield_to_label_file(draft, request)
    return draft
