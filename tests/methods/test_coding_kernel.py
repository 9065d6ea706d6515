"""Choosing, loading and caching the compiled kernel."""

import os
import subprocess
import sys
import threading

import click
import numpy as np
import pytest
from click.testing import CliRunner

from d4l_net.cli.kernel import kernel_option
from d4l_net.cli.main import d4l
from d4l_net.errors import D4LError
from d4l_net.methods.coding import kernel, make_coder, solve_codes, use_kernel
from d4l_net.methods.coding.lasso import Lasso
from d4l_net.problems.losses import Batch
from tests.methods.test_coding import ATOMS, SAMPLES, lasso, needs_numba
from tests.support import ENVIRONMENT, PATIENCE


@pytest.fixture(autouse=True)
def no_choice_yet(monkeypatch):
    monkeypatch.setattr(kernel, "_chosen", None)
    monkeypatch.setenv("D4L_KERNEL", "")


def encode(l2=0.01, atoms=ATOMS):
    codes = np.zeros((len(SAMPLES), len(atoms)))
    solve_codes(lasso(0.1, l2), atoms, Batch(SAMPLES), codes, 1e-8)
    return codes


def python(program, **variables):
    words = [sys.executable, "-c", program]
    return subprocess.Popen(words, env=ENVIRONMENT | variables, stdout=subprocess.PIPE, text=True)


@needs_numba
def test_the_kernel_alone_gives_the_codes_that_numpy_gives(monkeypatch):
    expected = encode()
    monkeypatch.setenv("D4L_KERNEL", "jit")
    monkeypatch.delattr(Lasso, "_iterate")
    np.testing.assert_allclose(encode(), expected, atol=1e-6)
    np.testing.assert_array_equal(encode() != 0, expected != 0)


@needs_numba
def test_either_kernel_carries_on_from_the_state_of_the_other():
    problem, batch, state = lasso(0.1, 0.01), Batch(SAMPLES), np.zeros((len(SAMPLES), len(ATOMS)))
    use_kernel("jit")
    solved = make_coder(problem, ATOMS, batch).solve(state, batch, 1e-8)
    use_kernel("numpy")
    np.testing.assert_allclose(make_coder(problem, ATOMS, batch).improve(state, batch, 1), solved, atol=1e-5)


@needs_numba
def test_a_real_ridge_on_few_atoms_gives_the_same_bits_with_any_kernel():
    expected = encode(0.02, ATOMS[:12])
    use_kernel("jit")
    np.testing.assert_array_equal(encode(0.02, ATOMS[:12]), expected)


@needs_numba
def test_auto_takes_the_kernel_for_large_shards_with_many_atoms(monkeypatch):
    assert kernel.choose_kernel(10**3, ATOMS) is None
    assert kernel.choose_kernel(10**6, ATOMS) is not None
    assert kernel.choose_kernel(10**6, ATOMS[:12]) is None
    monkeypatch.setenv("D4L_KERNEL", "numpy")
    assert kernel.choose_kernel(10**6, ATOMS) is None
    use_kernel("jit")  # a call wins over the variable
    assert kernel.choose_kernel(1, ATOMS) is not None


@needs_numba
def test_other_threads_run_while_the_kernel_does():
    use_kernel("jit")
    run, count = kernel.choose_kernel(1, ATOMS), 50_000
    pulls = np.tile(SAMPLES @ ATOMS.T, (count // len(SAMPLES), 1))
    overlaps, limits = ATOMS @ ATOMS.T - np.eye(len(ATOMS)), np.outer([-0.1, 0.1, 1], np.ones(len(ATOMS)))
    solved = np.zeros(count, bool)
    inputs = (0 * pulls, pulls, np.ones(count), np.full(count, 1e-6), overlaps, limits, solved)
    worker, seen = threading.Thread(target=run, args=inputs), set()
    worker.start()
    while worker.is_alive():
        seen.add(bytes(solved[:: count - 1]))
    assert b"\1\0" in seen  # the first sample done, and the last not yet


def test_jit_without_the_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(D4LError, match="needs the 'jit' extra"):
        use_kernel("jit")
    monkeypatch.setenv("D4L_KERNEL", "jit")
    with pytest.raises(D4LError, match="needs the 'jit' extra"):
        encode()


def test_an_unknown_kernel_is_refused(monkeypatch):
    monkeypatch.setenv("D4L_KERNEL", "numba")
    with pytest.raises(D4LError, match=r"unknown kernel 'numba' .*D4L_KERNEL"):
        encode()


def test_the_option_chooses_for_this_process_and_its_children():
    command = click.command()(kernel_option(lambda: None))
    assert CliRunner().invoke(command, ["--kernel", "numpy"]).exit_code == 0
    assert (kernel._chosen, os.environ["D4L_KERNEL"]) == ("numpy", "numpy")


@pytest.mark.parametrize("command", ["run", "denoise", "encode", "reconstruct", "score"])
def test_the_commands_that_solve_codes_take_the_option(command):
    assert "--kernel" in CliRunner().invoke(d4l, [command, "--help"]).output


_ENCODE = """
import sys
import numpy as np
from d4l_net.methods.coding import kernel, solve_codes
from d4l_net.problems.losses import Batch, Quadratic
from d4l_net.problems.penalties import ElasticNet
from d4l_net.problems.problem import Problem, Regulariser

codes = np.zeros((2, 2))
solve_codes(Problem(Quadratic(), Regulariser(ElasticNet(0.25))), np.eye(2), Batch(np.eye(2)), codes)
assert np.allclose(codes, 0.75 * np.eye(2), atol=1e-5)
"""


def test_a_small_shard_does_not_import_numba():
    assert python(_ENCODE + "print('numba' in sys.modules)").communicate(timeout=PATIENCE)[0] == "False\n"


@needs_numba
def test_a_read_only_install_without_a_home_compiles_once(tmp_path):
    # Root may write anywhere, so Numba is told to try only NUMBA_CACHE_DIR, where no folder can be made.
    variables = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": os.devnull,
        "TMPDIR": str(tmp_path),
        "D4L_KERNEL": "jit",
    }
    program = _ENCODE + "print(len(kernel._load('float64').stats.cache_hits))"
    for hits in ("0\n", "1\n"):
        assert python(program, **variables).communicate(timeout=PATIENCE)[0] == hits


def test_a_cache_folder_that_others_may_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    os.chmod(kernel._private_folder(), 0o777)
    with pytest.raises(PermissionError):
        kernel._private_folder()
