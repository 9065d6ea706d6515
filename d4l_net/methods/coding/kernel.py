"""Whether this machine solves codes in NumPy or in the compiled kernel, and the loading of the latter."""

import os
import stat
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import find_spec

from d4l_net.arrays import Array
from d4l_net.errors import D4LError, suggest

KERNELS = ("auto", "numpy", "jit")
KERNEL_VARIABLE = "D4L_KERNEL"
Kernel = Callable[[Array, Array, Array, Array, Array, Array, Array], None]

#: Samples times atoms. With fewer, loading Numba takes longer than the kernel saves, and triples the memory.
_LEAST_CODES = 1 << 22
_INSTALL = "run \"pip install '.[jit]'\" in a clone of d4l-net, or use the kernel auto"
_loading = threading.Lock()
_chosen: str | None = None


def use_kernel(name: str) -> None:
    """Choose the kernel for this whole process. Until then, D4L_KERNEL does."""
    global _chosen
    _chosen = _checked(name)


def forgo_kernel() -> None:
    """To save memory, unless it was asked for by name."""
    if (_chosen or os.environ.get(KERNEL_VARIABLE) or "auto") == "auto":
        use_kernel("numpy")


def choose_kernel(samples: int, atoms: Array) -> Kernel | None:
    """The compiled kernel if it is asked for, or if it is installed and pays for so many samples."""
    name = _chosen or _checked(os.environ.get(KERNEL_VARIABLE) or "auto")
    # With no more atoms than features, ADMM is as fast.
    pays = len(atoms) > atoms.shape[1] and samples * len(atoms) >= _LEAST_CODES
    if name == "numpy" or (name == "auto" and not pays):
        return None
    with _loading:
        kernel = _load(atoms.dtype.name)
    if kernel is None and name == "jit":
        raise D4LError(f"the kernel jit needs Numba, which is installed but does not import; {_INSTALL}")
    return kernel


def _checked(name: str) -> str:
    if name not in KERNELS:
        raise D4LError(f"unknown kernel {name!r} (--kernel or {KERNEL_VARIABLE}); {suggest(name, KERNELS)}")
    if name == "jit" and find_spec("numba") is None:
        raise D4LError(f"the kernel jit needs the 'jit' extra; {_INSTALL}")
    return name


@cache
def _load(precision: str) -> Kernel | None:
    try:
        from d4l_net.methods.coding import compiled
    except (ImportError, OSError):
        return None
    entry = compiled.single if precision == "float32" else compiled.double
    matrix, vector = f"{precision}[:, ::1]", f"{precision}[::1]"
    signature = f"void({matrix}, {matrix}, {vector}, {vector}, {matrix}, {matrix}, boolean[::1])"

    def build(cached: bool) -> Kernel:
        return compiled.jit(signature, cache=cached)(entry)

    # The cache only saves time, so no fault in it may end a job: nowhere to write, a full disk, a damaged file.
    with suppress(Exception):
        return build(cached=True)
    settings = compiled.numba.config
    usual = settings.CACHE_DIR
    try:
        settings.CACHE_DIR = _private_folder()
        return build(cached=True)
    except Exception:
        return build(cached=False)
    finally:
        settings.CACHE_DIR = usual


def _private_folder() -> str:
    """For the cache of a read-only install without a home. It holds code, so no one else may write there."""
    path = os.path.join(tempfile.gettempdir(), f"d4l-kernel-{os.getuid()}")
    os.makedirs(path, mode=0o700, exist_ok=True)
    found = os.lstat(path)
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(path)
    return path
