"""Each machine by itself: events go in, and the actions that come out are written beside them."""

import numpy as np

from d4l_net.errors import ErrorKind
from d4l_net.job import Job
from d4l_net.methods.catalog import method_of
from d4l_net.protocol.actions import Exit, Note, Publish, Send, Work
from d4l_net.protocol.agent.exchange import Exchange
from d4l_net.protocol.agent.machine import Agent, Standing
from d4l_net.protocol.coordinator.membership import Membership, Presence
from d4l_net.protocol.messages import (
    Collect,
    Finish,
    Hello,
    Links,
    Marker,
    Peer,
    Pong,
    Refusal,
    Release,
    Roster,
    Share,
    Tick,
    Welcome,
)
from d4l_net.protocol.mixing.coded import CodedPushSum
from d4l_net.protocol.mixing.pushsum import PushSum
from d4l_net.protocol.policy import Policy
from d4l_net.shards.agreement import Agreement
from tests.protocol.faults import OPTIONS, parts
from tests.support import simulation

JOB = Job(agents=2, **OPTIONS)
PARAMETERS, AGREEMENT = JOB.parameters(8, 80, 80.0), Agreement(8)


def told(actions):
    """Actions in a few words each, such as 'Report' or 'Share 3 to 1'."""

    def words(action):
        if isinstance(action, Publish):
            message = action.message
            number = f"before {message.sent}" if isinstance(message, Marker) else message.round
            return f"{type(message).__name__} {number} to {action.receiver}"
        if isinstance(action, Note):
            return f"note {action.kind}"
        if isinstance(action, Exit) and action.error:
            return f"Exit {action.error.kind}"
        return type(action.message if isinstance(action, Send) else action).__name__

    return ", ".join(map(words, actions))


def roster(epoch=1, **changes):
    """For agent 0, which exchanges half of its mass with agent 1 in every round."""
    other, edge = (Peer(1, "there", b"", 1, "north"),), np.array([[0, 1]])
    return Roster(
        epoch,
        1,
        PARAMETERS,
        AGREEMENT,
        2,
        0,
        0,
        Links(1, edge, np.array([0.5]), edge),
        other,
        other,
        **changes,
    )


def work(agent, actions, now):
    (task,) = (action for action in actions if isinstance(action, Work))
    return agent.on_work_done(task.run(), 0.0, now)


def seated_agent():
    site = simulation(parts(2), **OPTIONS).sites[0]
    agent = Agent(Hello("lease"), "here", b"", site)
    assert told(agent.on_time(0)) == "Hello"
    loading = agent.on_coordinator(Welcome(0, "job", JOB, 10.0), 0)
    assert told(loading) == "note joined, Work"
    assert told(agent.on_time(1)) == "Pulse"
    assert told(work(agent, loading, 1)) == "Ready"
    assert told(agent.on_time(2)) == "Ready"  # until it is confirmed
    assert told(agent.on_coordinator(Pong(seated=True), 2)) == ""
    assert agent.standing == Standing.SEATED
    beginning = agent.on_coordinator(roster(), 2)
    assert told(beginning) == "Admit, Work"
    assert told(work(agent, beginning, 2)) == "Report"
    return agent, site


def test_an_agent_from_hello_to_goodbye():
    agent, site = seated_agent()
    stepping = agent.on_coordinator(Tick(1, 2, round=0, rounds=2, step=1), 3)
    assert told(stepping) == "Listen, Work"
    assert told(work(agent, stepping, 3)) == "Share 0 to 1"
    half = agent.learner.mixer.mass.copy()
    assert (
        told(agent.on_peer(1, Share(1, 0, half), 3)) == "Share 1 to 1"
    )  # no trip to the coordinator in between
    assert told(agent.on_peer(1, Share(1, 1, 2 * half), 3)) == "Report"
    assert told(agent.on_coordinator(Tick(1, 2, round=0, rounds=2, step=1), 3)) == "Report"  # it was lost
    assert told(agent.on_coordinator(roster(), 3)) == ""  # an old order
    assert told(work(agent, agent.on_coordinator(Collect(1, 3), 4), 4)) == "Copy"
    assert told(work(agent, agent.on_coordinator(Finish(2, 0, PARAMETERS, AGREEMENT), 4), 4)) == "Leave"
    assert site.codes.shape == (40, 4)
    assert told(agent.on_coordinator(Release(), 4)) == "Exit"


def test_an_order_that_comes_during_work_replaces_the_one_in_hand():
    agent, _ = seated_agent()
    stepping = agent.on_coordinator(Tick(1, 2, round=0, step=1), 3)
    assert told(agent.on_coordinator(roster(epoch=2), 3)) == ""
    assert told(work(agent, stepping, 3)) == "Admit, Work"  # and no share of the old epoch


def test_an_agent_outlives_its_coordinator_but_serves_no_other_job():
    agent, _ = seated_agent()
    assert told(agent.on_time(20)) == "Redial, Pulse"
    assert told(agent.on_coordinator(Pong(known=False), 21)) == "Hello"
    assert told(agent.on_coordinator(Welcome(0, "job", JOB, 5.0), 21)) == "Ready"
    assert told(agent.on_coordinator(Pong(known=False), 22)) == "Hello"
    assert told(agent.on_coordinator(Welcome(0, "another", JOB, 5.0), 22)) == "Exit superseded"


def test_a_policy_refuses_before_the_shard_is_even_read():
    site = simulation(parts(2), **OPTIONS).sites[0]
    site.policy, site.load = Policy(problems=("nnsc",)), None
    agent = Agent(Hello("lease"), "here", b"", site)
    try:
        work(agent, agent.on_coordinator(Welcome(0, "job", JOB, 10.0), 0), 0)
    except ValueError as error:
        farewell = agent.farewell(error)
    assert farewell.failure == ErrorKind.POLICY and "it allows nnsc" in farewell.reason


def exchange(kind=PushSum):
    mixer = kind(1, np.ones((1, 2)), 0, 2)
    links = Exchange(roster(coded=kind is CodedPushSum), mixer, liveness=10.0, first_marker=0.25)
    assert told(links.open_tick(Tick(1, 2, round=0, rounds=2), 0) + links.open_round(0, 0)) == "Listen"
    return links, mixer


def test_only_a_marker_proves_a_loss_and_the_next_share_makes_up_for_it():
    links, mixer = exchange()
    assert told(links.send(3, 0)[0]) == "Share 0 to 1"
    assert told(links.on_time(0.25)) == "Marker before 1 to 1"
    assert told(links.on_subscribed(1)) == "Share 0 to 1"  # a late subscriber gets it again
    links.receive(1, Marker(1, sent=0), 9)  # still computing
    links.on_time(18)
    assert links.awaited == {1}
    links.receive(1, Marker(1, sent=1), 18)
    assert (links.awaited, links.absorb(), mixer.weight) == (set(), 0, 0.5)
    links.open_round(1, 18)
    links.receive(1, Share(1, 1, np.full(3, 0.75)), 18)
    assert (links.awaited, links.absorb(), mixer.weight) == (set(), 0, 1.25)


def test_a_link_is_alive_while_bytes_move_and_dead_when_none_do():
    links, _ = exchange()
    for second in range(5, 100, 5):
        links.on_bytes(1, second)
        assert "link" not in told(links.on_time(second + 1))
    assert told(links.on_time(106)) == "Marker before 0 to 1, note link, Redial"
    assert (links.silent, links.awaited) == ((1,), set())
    assert told(links.receive(1, Marker(1, 0), 107)) == "note link"
    assert links.silent == ()


def test_coded_shares_out_of_order_are_a_gap_only_until_the_first_arrives():
    (links, mixer), other = exchange(CodedPushSum), CodedPushSum(1, np.zeros((1, 2)), 0, 2)
    first, second = (other.send(turn, {0: 0.5}, 3, ())[0] for turn in range(2))
    links.receive(1, second, 0)
    links.open_round(1, 0)
    assert (links.absorb(), links.gaps, mixer.weight) == (0, (1,), 1.0)
    links.receive(1, first, 0)
    assert (links.absorb(), links.gaps, mixer.weight) == (0, (), 1.75)


def outcome(answer):
    if isinstance(answer, Refusal):
        return str(answer.kind) if answer.final else "wait"
    return answer.agent


def test_an_id_stays_with_its_lease_and_passes_on_only_from_a_dead_holder():
    members = Membership(expected=2, liveness=10.0)
    assert outcome(members.admit(b"a", Hello("first"), 0)) == 0
    assert outcome(members.admit(b"b", Hello("second"), 0)) == 1
    assert outcome(members.admit(b"a2", Hello("first"), 1)) == 0  # restarted
    assert "another process" in members.dismissed[b"a"].reason
    assert outcome(members.admit(b"c", Hello("rival", agent=1), 2)) == "wait"
    members.seats[1].heard_at = 4
    assert outcome(members.admit(b"c", Hello("rival", agent=1), 4)) == "settings"  # its holder spoke since
    assert [seat.agent for seat in members.expire(20, allowance=0)] == [0, 1]
    assert outcome(members.admit(b"c", Hello("rival", agent=1), 20)) == 1


def test_a_name_serves_one_agent_at_a_time_and_keeps_its_seat():
    members = Membership(expected=3, liveness=10.0)
    members.admit(b"a", Hello("first", name="south"), 0)
    seat = members.admit(b"b", Hello("second", name="north"), 0)
    assert outcome(members.admit(b"c", Hello("copy", name="north"), 1)) == "wait"
    seat.heard_at = 3
    assert "one agent at a time" in members.admit(b"c", Hello("copy", name="north"), 3).reason
    members.vacate(seat, 4)
    assert outcome(members.admit(b"c", Hello("copy", name="north"), 4)) == 1


def test_a_replica_for_which_no_shard_is_left_is_told_so():
    members = Membership(expected=1, liveness=10.0)
    seat = members.admit(b"a", Hello("first", slots=1), 0)
    assert outcome(members.admit(b"b", Hello("second", slots=1), 0)) == "wait"
    seat.heard_at, seat.presence = 2, Presence.READY
    assert outcome(members.admit(b"b", Hello("second", slots=1), 2)) == "surplus"


def test_the_papers_pacer_steps_in_every_round_until_the_objective_stands_still():
    job = Job(method="linearized")
    pacer = method_of(job).pacer(job, PARAMETERS, {})
    assert (pacer.threshold, pacer.cue) == (np.inf, {})
    done = []
    for step in range(1, 120):
        pacer.record(step, max(10.0, 30.0 - step), 0.0)
        done.append(pacer.is_done(step))
    assert (done.index(True) + 1, pacer.ending()) == (70, "converged")  # flat from step 20, for 50 steps
    pacer.new_epoch(119, continues=False)
    assert not pacer.is_done(119)
