from d4l_net.job import Job
from d4l_net.runtime.outlook import Outlook


def test_the_time_left_follows_the_pace_of_the_steps():
    planned, settling = Outlook(Job(steps=100)), Outlook(Job())
    estimates = []
    for step in range(1, 31):
        for outlook in (planned, settling):
            outlook.record(step, 2.0 * step, 10 + 0.8**step)
        estimates.append(settling.seconds_left())
    assert planned.seconds_left() == 140
    assert estimates[0] is None and 10 < estimates[8] < 100


def test_without_the_objective_only_planned_steps_give_an_estimate():
    planned, settling = Outlook(Job(steps=100)), Outlook(Job())
    for step in range(1, 31):
        planned.record(step, 2.0 * step, None)
        settling.record(step, 2.0 * step, None)
    assert (planned.seconds_left(), settling.seconds_left()) == (140, None)
