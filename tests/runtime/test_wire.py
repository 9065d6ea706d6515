"""What crosses the network, seen by forwarders that every connection passes through."""

import asyncio
from contextlib import suppress

import numpy as np
import pytest

from d4l_net.protocol.codec import decode
from d4l_net.protocol.messages import AnyShare, Marker
from d4l_net.transport.mesh import TOPIC_BYTES
from tests.support import planted

SHARDS = np.array_split(planted(60, atoms=6, nonzeros=3, noise=0.1)[0], 3)
EDGES = [{(0, 1)}, {(1, 2), (1, 0)}, {(2, 0)}]


class Tap:
    def __init__(self):
        self.target = asyncio.get_running_loop().create_future()
        self.connections = []  # the bytes toward the target, and those back

    async def open(self):
        self.server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.address = f"tcp://127.0.0.1:{self.server.sockets[0].getsockname()[1]}"
        return self

    async def _serve(self, reader, writer):
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", await self.target)
            self.connections.append(tapes := (bytearray(), bytearray()))
            await asyncio.gather(pump(reader, far_writer, tapes[0]), pump(far_reader, writer, tapes[1]))
        writer.close()


async def pump(reader, writer, tape):
    with suppress(OSError):
        while chunk := await reader.read(1 << 16):
            tape += chunk
            writer.write(chunk)
    writer.close()


def frames(stream):
    """(is a command, body) for each ZMTP frame after the greeting."""
    at = 64
    while at < len(stream):
        flags, width = stream[at], 8 if stream[at] & 2 else 1
        start = at + 1 + width
        at = start + int.from_bytes(stream[at + 1 : start], "big")
        yield bool(flags & 4), bytes(stream[start:at])


async def tapped_job(cluster, *flags, security=()):
    """The tap before the coordinator, and the one before each agent."""
    schedule = cluster.directory / "schedule.csv"
    schedule.write_text("".join(f"{t},{src},{dst}\n" for t, edges in enumerate(EDGES) for src, dst in edges))
    job = ("--topology", schedule, "--steps", 6, "--atoms", 6, "--l1", 0.05, "--dtype", "float64")
    coordinator = cluster.coordinator(*job, *flags, *security)
    control, *taps = [await Tap().open() for _ in range(4)]
    control.target.set_result(int(cluster.address.rpartition(":")[2]))
    cluster.address = control.address
    agents = [cluster.agent(n, SHARDS[n], "--advertise", taps[n].address, *security) for n in range(3)]
    for agent, tap in zip(agents, taps, strict=True):
        tap.target.set_result(int((await asyncio.to_thread(agent.says, r"listening on port (\d+)"))[1]))
    for daemon in (*agents, coordinator):
        await asyncio.to_thread(daemon.ends)
    for tap in (control, *taps):
        tap.server.close()
    return control, taps


def traffic(control, taps):
    return b"".join(tape for tap in (control, *taps) for tapes in tap.connections for tape in tapes)


def rows_sent(stream, rows):
    """How many rows appear among the numbers on the wire, exactly or as any multiple."""
    found = 0
    views = [np.frombuffer(stream, "<f8", (len(stream) - shift) // 8, shift) for shift in range(8)]
    with np.errstate(all="ignore"):
        windows = np.vstack([np.lib.stride_tricks.sliding_window_view(view, rows.shape[1]) for view in views])
        windows = windows[
            ((np.abs(windows) < 1e9) & ((np.abs(windows) > 1e-12) | (windows == 0))).all(axis=1)
        ]
        unit = np.nan_to_num(windows / np.linalg.norm(windows, axis=1, keepdims=True))
    for row in rows:
        found += np.abs(unit @ row).max() > (1 - 1e-12) * np.linalg.norm(row)
    return found


@pytest.mark.parametrize("wire", ["coded", "exact"])
async def test_only_that_rounds_edges_carry_shares_and_no_sample_or_code(cluster, wire):
    control, taps = await tapped_job(cluster, "--wire", wire, security=["--insecure"])
    shares = set()
    for sender, tap in enumerate(taps):
        for inbound, outbound in tap.connections:
            receiver = int.from_bytes(
                list(frames(inbound))[1][1][-TOPIC_BYTES:][4:8], "big"
            )  # its subscription
            for is_command, body in frames(outbound):
                if not is_command and len(body) > TOPIC_BYTES:  # no greeting
                    message = decode(body[TOPIC_BYTES:])
                    assert int.from_bytes(body[4:8], "big") == receiver
                    if isinstance(message, AnyShare):
                        shares.add((message.round, sender, receiver))
                    else:
                        assert isinstance(message, Marker)
                        assert (sender, receiver) in set.union(*EDGES)
    assert shares == {(t, *edge) for t in range(cluster.summary["rounds"]) for edge in EDGES[t % 3]}

    codes = np.vstack([np.load(cluster.state(agent) / "codes.npy") for agent in range(3)])
    codes = codes[np.count_nonzero(codes, axis=1) > 1]
    assert len(codes) > 50
    assert (
        rows_sent(traffic(control, taps), np.vstack(SHARDS)) == rows_sent(traffic(control, taps), codes) == 0
    )


async def test_the_papers_start_does_send_samples_and_says_so(cluster):
    stream = traffic(
        *await tapped_job(cluster, "--init", "samples", "--wire", "exact", security=["--insecure"])
    )
    assert rows_sent(stream, np.vstack(SHARDS)) > 0
    assert all("--init samples sends raw samples" in daemon.log for daemon in cluster.daemons)


async def test_by_default_nothing_is_readable(cluster):
    stream = traffic(*await tapped_job(cluster))
    assert len(stream) > cluster.summary["bytes_sent"]
    assert not any(word in stream for word in (b"Share", b"Tick", b"Hello", b"totals"))
