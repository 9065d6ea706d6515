import numpy as np

from d4l_net.job import Job
from d4l_net.runtime.outlook import Outlook
from tests.support import planted, simulate


def test_the_time_left_follows_the_pace_of_the_steps():
    outlook = Outlook(Job(steps=100))
    assert outlook.seconds_left() is None
    for step in range(1, 31):
        outlook.record(step, 2.0 * step, 10 + 0.8**step)
    assert outlook.seconds_left() == 140


def test_the_guess_for_a_job_that_stops_by_itself_is_of_the_right_size():
    history = simulate(np.array_split(planted(seed=3)[0], 3), atoms=12).journal.history
    outlook, last, errors = Outlook(Job()), history[-1]["step"], []
    for row in history:
        outlook.record(row["step"], row["step"], row["objective"])
        if row["step"] < last and (left := outlook.seconds_left()):
            errors.append(abs(np.log2(left / (last - row["step"]))))
    assert len(errors) > last / 2 and np.median(errors) < np.log2(3)


def test_without_the_objective_only_planned_steps_give_an_estimate():
    planned, settling = Outlook(Job(steps=100)), Outlook(Job())
    for step in range(1, 31):
        planned.record(step, 2.0 * step, None)
        settling.record(step, 2.0 * step, None)
    assert (planned.seconds_left(), settling.seconds_left()) == (140, None)
