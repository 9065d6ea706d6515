"""`d4l topology import` and `show`, as a user runs them."""

import re
import shlex
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from d4l_net.cli.main import d4l
from d4l_net.data.schedules.files import load_topology

ROOT = Path(__file__).parents[2]
RADIO = """A title
when,from,to,pdr
2024-03-01T10:00:00,n1,n2,0.9
2024-03-01T10:00:59,n2,n10,0.2
2024-03-01T10:01:00,n2,n10,0.8
2024-03-01T10:02:30,n10,n1,1.0
2024-03-01T10:09:00,n1,n2,0.1
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("radio.csv").write_text(RADIO)


def run(command, exit_code=0):
    result = CliRunner().invoke(d4l, ["topology", *shlex.split(command)], catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result.output


def imported(arguments):
    run(f"import {arguments} --out out.csv --overwrite")
    return load_topology("out.csv")


def test_windows_and_quality_keep_the_silent_last_rounds():
    topology = imported("radio.csv --time-column when --window 1m --min-quality 0.5")
    assert topology.node_names == ("n1", "n2", "n10")
    assert (topology.source.period, topology.source.links.tolist()) == (10, [[0, 0, 1], [1, 1, 2], [2, 2, 0]])


@pytest.mark.parametrize("span", ["--start 60 --stop 4m", "--start 2024-03-01T10:01 --stop 2024-03-01T10:04"])
def test_time_range_and_naming_a_deaf_node(span):
    schedule = imported(f"radio.csv --time-column 1 --window 1m {span}").source
    assert (schedule.period, schedule.links.tolist()) == (3, [[0, 1, 2], [1, 2, 0]])
    assert "agent 1 (node n2) hears nothing" in run("show out.csv")


def test_symmetric_and_dropping_what_is_cut_off():
    topology = imported("radio.csv --time-column when --start 2m --stop 3m --symmetric --drop-cut-off")
    assert (topology.node_names, topology.source.links.tolist()) == (("n1", "n10"), [[0, 0, 1], [0, 1, 0]])


def test_headerless_contacts_with_fractional_times():
    Path("contacts.txt").write_text("0.0 7 8\n0.1 8 9\n0.3 9 7\n")
    assert imported("contacts.txt --window 0.1").source.links.tolist() == [[0, 0, 1], [1, 1, 2], [3, 2, 0]]


def test_numbers_are_read_as_in_tables():
    Path("quality.csv").write_text("time;src;dst;pdr\n0;a;b;1,000\n1 200;b;a;0,5\n")
    assert imported("quality.csv --window 600 --min-quality 0.4").source.links.tolist() == [
        [0, 0, 1],
        [2, 1, 0],
    ]
    Path("doubt.csv").write_text("time;src;dst\n0;a;b\n1,200;b;a\n")
    assert "--decimal" in run("import doubt.csv --out never.csv", exit_code=1)
    assert imported("doubt.csv --window 600 --decimal .").source.period == 3


def test_times_in_another_unit_than_the_window_get_a_warning():
    Path("days.csv").write_text("date,src,dst\n45000.25,a,b\n45000.75,b,a\n")
    assert "spans only 0.5" in run("import days.csv --window 1h --out out.csv")


def test_the_manuals_examples():
    Path("topologies").symlink_to(ROOT / "topologies")
    page = (ROOT / "docs" / "topologies.md").read_text(encoding="utf-8")
    Path("radio.csv").write_text(re.search(r"```csv\n(time,.*?)```", page, re.DOTALL)[1])
    examples = re.findall(r"^\$ d4l topology (.*)\n([^$`]*)", page, re.MULTILINE)
    assert examples
    assert [run(command) for command, _ in examples] == [output for _, output in examples]


WRITERS = {
    "attributes.txt": nx.write_edgelist,
    "attributes.txt.gz": nx.write_edgelist,
    "bare.txt": lambda graph, path: nx.write_edgelist(graph, path, data=False),
    "weighted.txt": nx.write_weighted_edgelist,
    "graph.graphml": nx.write_graphml,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("label", [int, "n{}".format], ids=["numbers", "words"])
def test_what_networkx_writes(name, label):
    graph = nx.gnp_random_graph(12, 0.4, seed=0, directed=True)
    nx.set_edge_attributes(graph, {edge: np.float64(sum(edge) / 20) for edge in graph.edges}, "weight")
    WRITERS[name](nx.relabel_nodes(graph, label), name)
    assert imported(name).source.links.tolist() == sorted([0, *edge] for edge in graph.edges)
    if name != "bare.txt":
        strong = sorted([0, *edge] for edge in graph.edges if sum(edge) >= 10)
        assert imported(f"{name} --quality-column 3 --min-quality 0.5").source.links.tolist() == strong


def test_graphml_keeps_lone_nodes_and_direction_and_edge_lists_may_have_tuples():
    graph = nx.grid_2d_graph(2, 2)
    graph.add_node("\N{RIGHT-TO-LEFT OVERRIDE}lone")
    nx.write_graphml(graph, "grid.graphml")
    nx.write_edgelist(graph, "grid.txt")
    assert len(imported("grid.graphml").source.links) == 8
    assert r"agent 4 (node \u202elone) has no links" in run("show out.csv")
    assert imported("grid.txt").node_names == ("(0, 0)", "(0, 1)", "(1, 0)", "(1, 1)")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RADIO, "--time-column wehn", "did you mean 'when'"),
        (RADIO, "--window 1m", "--time-column"),
        (RADIO, "--time-column when --window 0", "above zero"),
        (RADIO, "--time-column when --window 1e-9", "longer --window"),
        (RADIO, "--time-column when --start 2h", "the last comes 540 later"),
        (RADIO, "--min-quality 50", "at most 1"),
        (RADIO + "01/02/2024,n1,n2,1\n", "--time-column when", "line 8: time ('when') is '01/02/2024'"),
        (RADIO + "2024-03-02,n1,,1\n", "", "line 8: dst is missing"),
        ("0,0,1\n1,1,2\n2,2,0\n", "", "--time-column 1"),
        ("a,b\n1,2\n", "", "--src-column with one of: a, b"),
        ("<graphml><graph>", "", "not valid GraphML"),
    ],
)
def test_bad_traces_get_one_line_and_write_nothing(text, options, message):
    Path("trace.csv").write_text(text)
    output = run(f"import trace.csv --out out.csv {options}", exit_code=1)
    assert message in output and output.count("\n") == 1
    assert not Path("out.csv").exists()


def test_nothing_is_overwritten_silently():
    Path("old.png").write_text("precious")
    assert "--overwrite" in run("import radio.csv --out old.png", exit_code=1)
    assert "--overwrite" in run("show ring --draw old.png", exit_code=1)
    assert "trace itself" in run("import radio.csv --out radio.csv --overwrite", exit_code=1)
    assert (Path("old.png").read_text(), Path("radio.csv").read_text()) == ("precious", RADIO)


def test_show_reports_degrees_window_and_speed():
    facts = {line[:17].strip(): line[17:] for line in run("show complete --agents 5").splitlines()}
    assert facts["in-degree"] == "4 to 4 a round, mean 4"
    assert (facts["agents"], facts["window B"], facts["cut off"]) == ("5", "1", "none")
    assert facts["rounds per step"].startswith("about 1.0")


@pytest.mark.parametrize("arguments", ["ring --agents 1", "exponential", "random --agents 30"])
def test_drawing(arguments):
    run(f"show {arguments} --draw picture.PNG")
    with Image.open("picture.PNG") as picture:
        assert np.asarray(picture.convert("L")).std() > 0


def test_grenoble_is_connected_until_node_7_goes_deaf(real_data):
    trace = shlex.quote(str(real_data / "grenoble.k7.gz"))
    assert imported(f"{trace} --stop 5h").agents == 50
    assert "cut off          none" in run("show out.csv")
    imported(f"{trace} --start 6h")
    assert "agent 7 (node 7) hears nothing" in run("show out.csv")


def test_hospital_contacts(real_data):
    topology = imported(shlex.quote(str(real_data / "Contacts_Hospital.csv")) + " --symmetric --window 20")
    assert (topology.agents, len(topology.source.links)) == (75, 2 * 32424)
    assert "1157" in topology.node_names
