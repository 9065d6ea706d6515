import logging
import socket
import time
from dataclasses import replace

import numpy as np
import pytest

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.protocol.actions import Send
from d4l_net.protocol.messages import Copy, Evaluate, Hello, Leave, Marker, Pong, Release
from d4l_net.runtime.agent_links import Network, say_goodbye
from d4l_net.transport import uplink
from d4l_net.transport.addresses import Endpoint, Proxy, advertised_by, parse_proxy
from d4l_net.transport.identities import Keyring
from tests.transport.middlemen import Forwarder, ProxyServer

HELLO, DICTIONARY = Hello("lease"), np.zeros((300, 300))


@pytest.fixture(autouse=True)
def audible(monkeypatch, caplog):
    """Another test may have configured the log as the commands do."""
    monkeypatch.setattr(logging.getLogger("d4l_net"), "propagate", True)
    caplog.set_level(logging.WARNING, "d4l_net")


def calling(world, coordinator):
    site = world.site(coordinator)
    site.links.perform(Send(HELLO))
    return site


def test_a_forwarder_with_nothing_behind_it_is_waited_for(world):
    way, began = world.keep(Forwarder()), time.monotonic()
    calling(world, Endpoint("127.0.0.1", way.port))
    world.until(lambda: way.accepted >= 10 and time.monotonic() > began + 1.5 * uplink._REFUSED_FOR)
    way.target = world.hub_port
    world.until(lambda: world.calls)
    assert world.calls[0].message() == HELLO


def test_a_wrong_token_is_named_through_a_forwarder_too(world, monkeypatch, tmp_path):
    monkeypatch.setattr(uplink, "_REFUSED_FOR", 0.1)
    (tmp_path / "other").mkdir()
    world.keyring = Keyring(tmp_path / "other")
    calling(world, Endpoint("127.0.0.1", world.keep(Forwarder(world.hub_port)).port))
    with pytest.raises(D4LError, match="wrong token") as raised:
        world.until(lambda: False)
    assert raised.value.kind == ErrorKind.TOKEN


def test_large_messages_on_a_slow_uplink_show_life_both_ways_and_cross_once(world):
    way = world.keep(Forwarder(world.hub_port, rate=20_000))
    site = calling(world, Endpoint("127.0.0.1", way.port))
    world.until(lambda: world.calls)
    session, order = world.calls[0].session, Evaluate(1, 1, DICTIONARY)
    site.links.perform(Send(Copy(1, 1, dictionary=DICTIONARY)))
    for message in (order, order, Pong()):
        world.hub.send(session, message)
    world.until(lambda: world.moving.count(session) > 3 and site.signs[None] > 3)
    assert (len(world.calls), site.told) == (1, [])
    way.rate = None
    world.until(lambda: len(world.calls) == 2 and len(site.told) >= 2)
    assert [type(message) for message in site.told] == [Evaluate, Pong]


def test_a_connection_on_which_nothing_moves_shows_no_life(world):
    quiet, chatty = calling(world, None), calling(world, None)
    world.until(lambda: chatty.links.perform(Send(HELLO)) or len(world.calls) > 1)
    world.until(lambda: len({call.session for call in world.calls}) == 2)
    began = time.monotonic()
    world.until(lambda: time.monotonic() > began + 0.3)
    world.moving.clear()
    quiet.signs.clear()
    world.until(lambda: time.monotonic() > began + 0.8)
    assert (world.moving, quiet.signs) == ([], {})


@pytest.mark.parametrize("scheme", ["socks5", "socks5h", "http"])
def test_a_proxy_carries_the_uplink_a_direct_link_and_the_relay(world, scheme):
    server = world.keep(ProxyServer({"hub.invalid": "127.0.0.1"}, login="ann:s3/cr@t"))
    proxy = parse_proxy(f"{scheme}://ann:s3%2Fcr%40t@127.0.0.1:{server.port}")
    site = calling(world, Endpoint("hub.invalid", world.hub_port, proxy))
    near, far = world.site(), world.site()
    near.outbox, far.outbox = [Marker(1, 1)], [Marker(2, 2)]
    for sender in (near, far, site):
        sender.admit(site)
    site.listen(near.peer(), far.peer(world.closed_port))
    world.start_relay()
    world.use_relay(site, far)
    world.until(lambda: world.calls and Marker(1, 1) in site.heard and Marker(2, 2) in site.heard)
    ports = (world.hub_port, near.port, world.switch.endpoint.port)
    assert {("hub.invalid", port) for port in ports} <= set(server.asked)


@pytest.mark.parametrize("scheme", ["socks5", "http"])
def test_a_proxys_refusal_is_said_once_and_without_the_password(world, caplog, scheme):
    server = world.keep(ProxyServer({"hub.invalid": "127.0.0.1"}, login="ann:right"))
    coordinator = Endpoint(
        "hub.invalid", world.hub_port, parse_proxy(f"{scheme}://ann:s3cret@127.0.0.1:{server.port}")
    )
    calling(world, coordinator)
    world.until(lambda: server.accepted >= 6)
    (line,) = caplog.messages
    assert f"the proxy {scheme}://127.0.0.1:{server.port} does not connect to tcp://hub.invalid" in line
    assert "authentication" in line.lower() and line in str(uplink.no_answer(coordinator))
    assert "s3cret" not in line + repr(coordinator)
    server.login = "ann:s3cret"
    world.until(lambda: world.calls)


def test_a_goodbye_goes_through_the_proxy(world):
    server = world.keep(ProxyServer({"hub.invalid": "127.0.0.1"}))
    coordinator = Endpoint("hub.invalid", world.hub_port, Proxy("http", "127.0.0.1", server.port))
    network, leave = Network(coordinator, Endpoint("127.0.0.1")), Leave("lease", finished=True)

    def keep_going():
        for call in world.calls:
            world.hub.send(call.session, Release())
        return True

    while not world.calls:  # it gives up after a second
        say_goodbye(world.context(), world.loop, network, world.keyring.tokens["agent"], leave, keep_going)
    assert world.calls[0].message() == leave


@pytest.mark.parametrize(
    "text",
    ["host:1080", "ftp://a:s3cret@host", "http://a:s3cret@host:port", "http://a:1/s3cret@host", "http://["],
)
def test_a_bad_proxy_is_refused_without_being_quoted(text):
    with pytest.raises(D4LError, match="write it as socks5://") as raised:
        parse_proxy(text)
    assert "s3cret" not in str(raised.value)


def test_loopback_means_the_coordinators_host():
    hub = Endpoint("hub", 1, Proxy("http", "proxy", 80))
    assert advertised_by("tcp://127.0.0.1:7", hub) == replace(hub, port=7)
    assert advertised_by("tcp://[fd00::1]:7", hub) == Endpoint("fd00::1", 7, hub.proxy)


def test_a_bind_name_that_means_loopback_earns_a_warning(world, monkeypatch, caplog):
    world.new_hub(Endpoint("localhost"))
    assert caplog.messages == []
    lookup = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest, **more: lookup("127.0.1.1", *rest, **more))
    assert world.new_hub(Endpoint("hub")).endpoint.startswith("tcp://127.0.1.1:")
    assert "--bind hub means 127.0.1.1 here, which no other machine can reach" in caplog.text
