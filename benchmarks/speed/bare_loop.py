"""The least that a round can cost: a tick, one message out and one in, an addition, and a report."""

import multiprocessing
import time

import numpy as np
import zmq

_WARM_UP = 50


def _agent(control: str, entries: int) -> None:
    with (
        zmq.Context() as context,
        context.socket(zmq.DEALER) as uplink,
        context.socket(zmq.XPUB) as publisher,
        context.socket(zmq.SUB) as subscriber,
    ):
        uplink.connect(control)
        uplink.send(b"tcp://127.0.0.1:%d" % publisher.bind_to_random_port("tcp://127.0.0.1"))
        subscriber.subscribe(b"")
        subscriber.connect(uplink.recv().decode())
        publisher.recv()  # the neighbour's subscription
        mass = np.ones(entries)
        while uplink.recv():
            mass *= 0.5
            publisher.send(mass.tobytes())
            mass += np.frombuffer(subscriber.recv())
            uplink.send(b"done")


def seconds_per_round(agents: int, entries: int, rounds: int) -> float:
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        control = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
        spawn = multiprocessing.get_context("spawn")
        processes = [
            spawn.Process(target=_agent, args=(control, entries), daemon=True) for _ in range(agents)
        ]
        for process in processes:
            process.start()
        joined = [router.recv_multipart() for _ in processes]
        for position, (session, _) in enumerate(joined):
            router.send_multipart([session, joined[position - 1][1]])
        began = 0.0
        for number in range(_WARM_UP + rounds):
            began = time.perf_counter() if number == _WARM_UP else began
            for session, _ in joined:
                router.send_multipart([session, b"tick"])
            for _ in joined:
                router.recv_multipart()
        seconds = time.perf_counter() - began
        for session, _ in joined:
            router.send_multipart([session, b""])
        for process in processes:
            process.join()
    return seconds / rounds
