"""`fast`'s stopping rule, on scripted objectives."""

import numpy as np
import pytest

from d4l_net.job import Job
from d4l_net.methods.fast.cue import Move
from d4l_net.methods.fast.pacing import FastPacer
from d4l_net.methods.pacing import Ending
from d4l_net.problems.catalog import Parameters

LOOSE = Parameters("elastic-net", atoms=256, features=64, samples=4000, scale=1.0, l1=0.15, l2=0.0)


def pace(objective):
    """The steps taken and the ending. A trial raises the objective for a while, and gains nothing."""
    pacer, step, bump = FastPacer(Job(), LOOSE, {}), 0, 0.0
    while not pacer.is_done(step):
        step, bump = step + 1, 0.02 if pacer.move == Move.TRY else bump / 3
        pacer.record(step, 1000 * (objective(step) + bump), 64.0)
    return step, pacer.ending()


def settling(noise, seed=0, time=15):
    random = np.random.default_rng(seed)
    return lambda step: 1 + 0.5 * np.exp(-step / time) + noise * random.random()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("noise", [0.002, 0.02])
def test_noise_neither_keeps_a_job_going_nor_ends_it_early(noise, seed):
    steps, ending = pace(settling(noise, seed))
    assert ending == Ending.CONVERGED
    assert settling(0)(steps) < 1 + 5e-4
    assert steps < 1000


@pytest.mark.parametrize("slope", [-6e-5, 6e-5], ids=["falling", "rising"])
def test_a_slow_trend_under_noise_is_not_convergence(slope):
    noisy = settling(0.001, time=3)
    assert pace(lambda step: noisy(step) + slope * step)[1] == Ending.LIMIT


def test_wild_swings_are_not_convergence():
    assert pace(lambda step: 1 + 0.3 * (step % 4 == 0))[1] == Ending.LIMIT
