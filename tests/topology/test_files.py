import json
from pathlib import Path

import numpy as np
import pytest

from d4l_net.data.schedules.files import load_topology
from d4l_net.errors import D4LError
from d4l_net.store.schedule_file import format_schedule
from d4l_net.topology.connectivity import strong_parts
from d4l_net.topology.schedule import Schedule
from d4l_net.topology.spec import Topology

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHIPPED = Path(__file__).parents[2] / "topologies"
CLEAN = "round,src,dst\n0,0,1\n1,1,2\n1,2,0\n"


def load(folder, text, name="links.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return load_topology(str(folder / name))


def test_version_1_files_and_stored_forms_still_load():
    for stored in json.loads((FIXTURES / "schedule-v1.json").read_text(encoding="utf-8")):
        topology = load_topology(str(FIXTURES / stored["name"]))
        assert topology == Topology.from_dict(stored)
        assert topology == Topology.from_dict(json.loads(json.dumps(topology.to_dict())))


@pytest.mark.parametrize("path", sorted(SHIPPED.iterdir()), ids=lambda path: path.name)
def test_shipped_topologies_are_connected(path):
    topology = load_topology(str(path))
    schedule = topology.build(range(topology.agents or 5), 0)
    assert len(strong_parts(schedule)) == 1
    assert schedule.is_undirected == (path.stem in ("undirected-150", "example-gossip"))


def test_clusters_are_runs_of_agents_linked_with_the_given_chances():
    _, src, dst = load_topology(str(SHIPPED / "n8.toml")).build(range(250), 0).links.T
    within = np.count_nonzero(src // 25 == dst // 25)
    assert within / (250 * 24) == pytest.approx(0.9, abs=0.02)
    assert (len(src) - within) / (250 * 225) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("Liaisons d'été;;\n;;\n" + CLEAN.replace(",", ";"), "utf-8"),
        ("My network\n# a comment\n\n0,0,1\n1,1,2\n\n1,2,0\n", "utf-8"),
        ("0 0 1\n1 1 2\n1 2 0", "utf-8"),
        ("Target,Source,Round\n1,0,0\n2,1,1\n0,2,1\n", "utf-8"),
        (",round,src,dst\n0,0.0,0,1\n1,1.0,1,2\n2,1.0,2,0\n", "utf-8"),
        (CLEAN + "1,2,0\n0,1,1\n", "utf-8"),
        ("round,src,dst,remarks\n0,0,1,radio\n1,1,2\n1,2,0,\n", "utf-8"),
        ("0.0e+00,,0.0e+00,1.0e+00\n1.0e+00,,1.0e+00,2.0e+00\n1.0e+00,,2.0e+00,0.0e+00\n", "utf-8"),
    ],
)
def test_a_list_as_people_save_it(tmp_path, text, encoding):
    expected = Schedule.of(range(3), 2, [(0, 0, 1), (1, 1, 2), (1, 2, 0)])
    assert load(tmp_path, text, "LINKS.CSV", encoding).source == expected


def test_facts_in_comments_survive_a_spreadsheet(tmp_path):
    topology = load(
        tmp_path, '"# period: 5";;\n# agents: 4;;\n# agent 1 = roof;;\n' + CLEAN.replace(",", ";")
    )
    assert (topology.source.period, topology.agents, topology.node_names[1]) == (5, 4, "roof")


def test_any_node_name_survives_writing(tmp_path):
    names = ("a\n0,1,0", '=x;"y",', " 100% é ")
    schedule = load(tmp_path, CLEAN).source
    again = load(tmp_path, format_schedule(schedule, names))
    assert (again.source, again.node_names) == (schedule, names)


def test_a_list_fixes_the_size_and_keeps_links_between_members(tmp_path):
    topology = load(tmp_path, CLEAN)
    assert topology.build([0, 2], 0) == Schedule.of([0, 2], 2, [(1, 2, 0)])
    with pytest.raises(D4LError, match="use --agents 3"):
        topology.check_size(4)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "round,src,dst\n", "no links"),
        ("a.csv", CLEAN + "2,-1,0\n", "line 5: src is '-1'"),
        ("a.csv", CLEAN + "0.5,1,0\n", "line 5: round is '0.5'"),
        ("a.csv", CLEAN + "1.000,1,0\n", "line 5: round is '1.000'"),
        ("a.csv", CLEAN + "2,1\n", "line 5: expected the three"),
        ("a.csv", CLEAN + "1291597340,1,0\n", "line 5: round .* from 0 to 999999"),
        ("a.csv", "0,x,y\n1,1,0\n", "line 1: src is 'x'"),
        ("a.csv", "0,1,2\n0,2,1\n", "ids count from 0"),
        ("a.csv", "round,src,dts\n0,0,1\n", "did you mean 'dst'"),
        ("a.csv", "round,src,dst,weight\n0,0,1,2\n", "unexpected column 'weight'"),
        ("a.csv", "# period: 1\n" + CLEAN, "line 4: round is '1'"),
        ("a.csv", "# perod: 9\n" + CLEAN, "did you mean 'period'"),
        ("a.csv", "# version: 2\n" + CLEAN, "version 2 .* upgrade"),
        ("a.TOML", 'generator = "ring"\nagnets = 3', "did you mean 'agents'"),
        ("a.toml", 'generator = "rign"', "did you mean 'ring'"),
        ("a.toml", "agents = 3", "'generator' is missing"),
        ("a.toml", 'generator = "ring"\nagents = true', "'agents' is True; use a whole number"),
        ("a.toml", 'generator = "ring"\nperiod = 3', "does not apply"),
        ("a.toml", 'generator = "clustered"\nclusters = 2', "'p_within' is missing"),
        ("a.toml", 'generator = "clustered"\np_within = nan', "probability"),
    ],
)
def test_bad_files_are_refused_by_name(tmp_path, name, text, message):
    with pytest.raises(D4LError, match=f"{name}.*{message}"):
        load(tmp_path, text, name)


def test_a_mistyped_name_gets_the_nearest_built_in():
    with pytest.raises(D4LError, match="did you mean 'exponential'"):
        load_topology("exponental")
