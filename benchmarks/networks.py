"""python -m benchmarks.networks [NAME...]: jobs on slow links and through the relay. Needs Linux and root."""

import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
from sklearn.datasets import load_digits

from d4l_net.data.pictures.images import read_image
from d4l_net.data.pictures.patches import extract_patches
from tests.deploy.hosts import open_network
from tests.deploy.sites import Sites
from tests.support import ROOT, simulate

RELEASE = "9a36d3b"
MEGABIT, FAST = 125_000, 12_500_000  # bytes a second
DELAY = 0.02  # on each cable, so 80 ms there and back between any two hosts


@dataclass
class Run:
    seconds: float  # from the coordinator's start to the last exit
    wire: int  # bytes that left the sites, with every header
    hub: int
    summary: dict

    def __str__(self):
        summary = self.summary
        return (
            f"{self.seconds:.1f} s, {self.wire / 1e6:.2f} MB from the sites "
            f"({summary['bytes_sent'] / 1e6:.2f} in shares), "
            f"{self.hub / 1e6:.2f} MB from the hub, {summary['steps']} steps, {summary['rounds']} rounds, "
            f"{summary['epochs']} epochs, objective {summary['objective']:.6g}"
        )

    def against(self, peer):
        return f"1/{peer.wire / self.wire:.1f} of the bytes, 1/{peer.seconds / self.seconds:.1f} of the time"


def samples_of(name):
    if name == "digits":
        return load_digits().data.astype(np.float32)
    pixels = read_image(ROOT / "d4l_net/apps/camera.png").pixels / 255
    patches = np.random.default_rng(0).permutation(extract_patches(pixels, 8, dtype=np.float32))[:4000]
    return patches - patches.mean(axis=1, keepdims=True)


def run(samples, agents=4, rate=MEGABIT, tree=ROOT, relayed=False, **options):
    with tempfile.TemporaryDirectory() as scratch, open_network(Path(scratch)) as network:
        hub, *hosts = (network.distant_host(speed, DELAY) for speed in (FAST, *[rate] * agents))
        sites = Sites(hub, hosts, np.array_split(samples, agents), tree)
        for host in hosts if relayed else ():
            host.filter("iifname eth0 tcp flags & (syn | ack) == syn drop")
        began = time.perf_counter()
        sites.start_coordinator(**options)
        if relayed:
            sites.start_relay()
        for daemon in [sites.coordinator, *map(sites.start, range(agents))]:
            assert daemon.process.wait() == 0, daemon.log
        seconds, summary = time.perf_counter() - began, sites.summary
        assert summary["members"] == list(range(agents))
        return Run(seconds, sum(host.bytes_sent() for host in hosts), hub.bytes_sent(), summary)


def beside_the_release(samples, agents, **options):
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "d4l_net"])
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", tree], check=True)
        old = run(samples, agents, tree=tree, **options)
    yield f"{RELEASE}: {old}"
    new = run(samples, agents, **options)
    exact = simulate(np.array_split(samples, agents), wire="exact", **options).journal.summary
    yield f"now: {new}"
    yield f"  {new.against(old)}; objective {new.summary['objective'] / exact['objective'] - 1:+.2%} from exact shares"
    same = run(samples, agents, **{name: old.summary["parameters"][name] for name in ("l1", "l2")}, **options)
    yield f"now, with the weights of {RELEASE}: {same}"
    yield f"  {same.against(old)}; objective {same.summary['objective'] / old.summary['objective'] - 1:+.2%}"


def four(samples):
    return beside_the_release(samples, 4, steps=15)


def ten(samples):
    return beside_the_release(samples, 10, steps=15)


def settling(samples):
    return beside_the_release(samples, 4)


def relay(samples):
    for rate, name in ((MEGABIT, "1 Mbit/s"), (FAST, "100 Mbit/s")):
        direct, relayed = (run(samples, rate=rate, relayed=way, steps=15) for way in (False, True))
        yield f"{name}, direct: {direct}"
        yield f"{name}, relayed: {relayed}"
        yield f"  {relayed.seconds / direct.seconds:.2f}x the time, {relayed.wire / direct.wire:.2f}x the sites' bytes"


def crawl(samples):
    """At 8 kB/s, an exact share takes ten times --dead-after to cross."""
    for wire in ("coded", "exact"):
        yield f"{wire}: {run(samples, rate=8000, steps=3, wire=wire, dead_after=1)}"


MEASURES = {measure.__name__: measure for measure in (four, ten, settling, relay, crawl)}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(MEASURES)))
@click.option("--data", type=click.Choice(["patches", "digits"]), default="patches", show_default=True)
def main(names, data):
    """Both data sets have 64 features, and so get 64 atoms."""
    for name in names or MEASURES:
        click.echo(name)
        for line in MEASURES[name](samples_of(data)):
            click.echo(f"  {line}")


if __name__ == "__main__":
    main()
