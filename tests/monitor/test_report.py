import base64
import io
import json
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from d4l_net.data.table import Table
from d4l_net.errors import D4LError
from d4l_net.job import Job
from d4l_net.methods.catalog import precision_of
from d4l_net.monitor.atoms import tile_atoms
from d4l_net.monitor.charts import draw_curve
from d4l_net.monitor.report import write_report
from d4l_net.runtime.launcher import run_job, split_table
from d4l_net.store.model_file import load_model
from d4l_net.store.run_files import read_settings
from d4l_net.topology.schedule import Schedule
from d4l_net.topology.spec import Topology
from tests.monitor.samples import ESCAPED, HOSTILE
from tests.support import cli, planted


class Page(HTMLParser):
    """The report of a directory, checked to be inert and self-contained."""

    def __init__(self, directory):
        super().__init__()
        self.text, self.pictures = "", {}
        self.feed(write_report(directory).read_text())

    def handle_starttag(self, tag, attributes):
        named = dict(attributes)
        assert tag not in ("script", "link", "iframe", "a")
        assert set(named) <= {
            "class",
            "src",
            "alt",
            "width",
            "lang",
            "charset",
            "name",
            "content",
            "http-equiv",
        }
        if "src" in named:
            encoded = named["src"].removeprefix("data:image/png;base64,")
            self.pictures[named["alt"]] = Image.open(io.BytesIO(base64.b64decode(encoded, validate=True)))

    def handle_data(self, data):
        self.text += data + "|"


def run(out, facts=None, topology=None, **options):
    topology = topology or Topology.builtin("exponential")
    job = replace(Job(agents=2, atoms=4, steps=5, topology=topology.name), **options)
    table = Table(planted(60, features=12)[0].astype(precision_of(job)), **(facts or {}))
    return run_job(job, topology, split_table(table, job.agents), out, simulate=True)


def estimate(number, **changes):
    figures = {"objective": 5 + 1 / number, "consensus_error": 1 / number, "stationarity": 1 / number}
    return (
        {"round": number, "step": number, "seconds": 1.0, "bytes_sent": 9, "estimated": True}
        | figures
        | changes
    )


def write_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    run(out)
    return out


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"problem": "elastic-net", "agents": 1}, (2, 2, 3)),
        ({"problem": "nnsc", "method": "linearized"}, (3, 4)),
        ({"problem": "spca"}, None),
        ({"problem": "low-rank-sparse"}, None),
    ],
)
def test_each_problem_has_its_figures_and_atoms(tmp_path, options, shape):
    summary = run(tmp_path, {"patch_shape": shape}, **options)
    page = Page(tmp_path)
    assert f"objective (exact)|{summary['objective']:.7g}|" in page.text
    assert "The lines are estimates" in page.text and "No fault" in page.text
    assert {"objective by round", "stationarity by round"} < set(page.pictures)
    atoms = load_model(tmp_path).components[np.argsort(summary["atom_shares"])[::-1]]
    if shape:
        assert np.array_equal(page.pictures["Atoms as tiles"], tile_atoms(atoms, shape))
    else:
        assert "|column_1|" + "".join(f"{loading:+.2f}|" for loading in atoms[:, 0] if loading) in page.text


def test_warnings_lead_and_then_come_r2_and_the_atoms_by_share(tmp_path):
    samples, columns = planted(60, features=12)[0].astype("f4"), tuple("abcdefghijkl")
    tables = [Table(part, columns) for part in (samples[:30], samples[30:], samples[30:].copy())]
    job = Job(agents=3, atoms=4, steps=5)
    summary = run_job(job, Topology.builtin("ring"), tables, tmp_path, names=["x", "y", "z"], simulate=True)
    text, first = Page(tmp_path).text, int(np.argmax(summary["atom_shares"]))
    leading = columns[np.abs(load_model(tmp_path).components[first]).argmax()]
    parts = [
        f"Job {read_settings(tmp_path)['job_id']}. Started {summary['started'][:10]}",
        "agent z seems to hold the same samples as agent y",
        f"R²|{summary['r2']:.3f}|",
        f"|x|{summary['agents'][0]['r2']:.3f}|30|",
        f"largest loadings|{first}|{summary['atom_shares'][first]:.1%}|{leading} (",
        "objective (exact)",
        "|z|2|member|30|",
        "No fault of an agent",
    ]
    assert [part for part in parts if part not in text] == []
    places = [text.index(part) for part in parts]
    assert places == sorted(places)


def test_one_agent_gets_no_chart_of_links_or_consensus_and_many_atoms_get_a_heat_map(tmp_path):
    run(tmp_path, agents=1, atoms=20)
    assert set(Page(tmp_path).pictures) == {
        "Atoms as a heat map",
        "objective by round",
        "stationarity by round",
    }


def test_figures_that_privacy_withholds_are_left_out(tmp_path):
    run(tmp_path, agents=3, normalize=True, epsilon=4.0, sample_norm=1.0)
    page = Page(tmp_path)
    assert "privacy spent|ε 4, δ 1e-05|" in page.text and "|largest loadings|" in page.text
    assert not any(word in page.text for word in ("None", "R²|", "objective (exact)"))
    assert "objective by round" not in page.pictures


def test_names_stay_text_in_a_supervised_report(tmp_path):
    hostile, escaped = HOSTILE.removesuffix("\udcff"), ESCAPED.removesuffix("\\udcff")
    links = Schedule.of([0, 1], 1, [[0, 0, 1], [0, 1, 0]])
    topology = Topology(f"file{hostile}", links, 2, (f"node{hostile}", "b"))
    facts = {
        "columns": tuple(f"{column}column{hostile}" for column in range(12)),
        "labels": np.array([f"label{hostile}", "other"] * 30),
    }
    out = tmp_path / "<img src=x onerror=1>\udcff"
    run(out, facts, topology, problem="supervised")
    fault = {"seconds": 1, "round": 1, "kind": "link-down", "text": f"address{hostile}", "fault": True}
    write_lines(out / "events.jsonl", [fault])
    page = Page(out)
    assert [
        kind for kind in ("file", "node", "column", "label", "address") if kind + escaped not in page.text
    ] == []
    assert "<img src=x onerror=1>" in page.text and page.text.count("|largest loadings|") == 2


def test_a_job_with_faults_is_reported_before_and_after_it_resumes(cluster):
    flags = ("--agents", 2, "--atoms", 4, "--steps", 10**6, "--round-interval", 0.05)
    coordinator = cluster.coordinator(*flags)
    assert "No step has been recorded" in Page(cluster.out).text
    agents = cluster.agents(np.array_split(planted(80)[0], 2))
    cluster.status_when(lambda status: status["step"] > 2)
    agents[1].process.terminate()
    coordinator.says("agent 1 left")
    agents[1].process.wait()
    cluster.agent(1)
    coordinator.says("epoch 2 starts")
    coordinator.kill()
    page = Page(cluster.out)
    assert (
        "has not finished" in page.text and "objective (estimate)" in page.text and "(exact)" not in page.text
    )
    assert "|1|member|40|" in page.text

    coordinator = cluster.coordinator(*flags)
    coordinator.says(r"epoch \d+ starts")
    cluster.control("stop")
    coordinator.ends()
    assert cli("d4l", "report", cluster.out).stdout == f"{cluster.out / 'report.html'}\n"
    page = (cluster.out / "report.html").read_text()
    assert "Recorded: 1 left" in page and "agent 1 returned" in page and "objective (exact)" in page


def test_rounds_counted_twice_are_drawn_apart():
    rows = [*map(estimate, (1, 2, 3, 2, 3, 4)), estimate(4, estimated=False, consensus_error=0.0)]
    lines = draw_curve(rows, "consensus_error", [3, 3]).axes[0].lines
    assert {line.get_label(): list(line.get_xdata()) for line in lines} == {
        "earlier estimate": [1, 2, 3],
        "estimate": [2, 3, 4],
        "exact": [4],
        "fault": [3],
    }


@pytest.mark.filterwarnings("error")
def test_what_is_left_of_a_damaged_run_is_shown_and_left_alone(finished):
    rows = [estimate(1), estimate(2, objective=1e308), estimate(3, stationarity=float("nan")), {"round": "x"}]
    write_lines(finished / "metrics.jsonl", rows)
    with (finished / "metrics.jsonl").open("ab") as stream:
        stream.write(b'\xff\n{"round": 9')
    (finished / "model.npz").write_bytes(b"x")
    text = Page(finished).text
    assert "left out (2, first line 4)" in text and "model.npz is missing or cannot be read" in text
    (finished / "summary.json").unlink()
    (finished / "checkpoint.npz").rename(finished / "checkpoint.next.npz")  # killed while saving
    assert "|1|member|30|" in Page(finished).text
    for path in finished.glob("checkpoint*"):
        path.write_bytes(b"x")
    before = sorted(finished.iterdir())
    assert "checkpoint cannot be read" in Page(finished).text
    assert sorted(finished.iterdir()) == before


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("run.json", None, "give the --out directory"),
        ("run.json", "{", "run.json: damaged"),
        ("run.json", '{"version": 99}', "upgrade d4l-net"),
        ("summary.json", '{"version": 1}', "summary.json: damaged.* missing required field `objective`"),
        ("summary.json", "[]", "summary.json: damaged, or no summary"),
    ],
)
def test_a_directory_that_cannot_be_reported_is_refused(finished, name, content, cause):
    (finished / name).unlink()
    if content:
        (finished / name).write_text(content)
    with pytest.raises(D4LError, match=cause):
        write_report(finished)
    assert not (finished / "report.html").exists()


def test_a_large_run_makes_a_small_page(finished):
    summary = json.loads((finished / "summary.json").read_text())
    summary["agents"] = [summary["agents"][0] | {"id": agent} for agent in range(500)]
    (finished / "summary.json").write_text(json.dumps(summary))
    write_lines(finished / "metrics.jsonl", map(estimate, range(1, 10_001)))
    fault = {"seconds": 1, "kind": "dead", "text": "an agent has stopped answering", "fault": True}
    write_lines(finished / "events.jsonl", [fault | {"round": number} for number in range(5000)])
    text = Page(finished).text
    assert "|499|member|" in text and "5,000 dead" in text and "|4999|dead|" in text
    assert (finished / "report.html").stat().st_size < 1e6
