from dataclasses import fields as dataclass_fields
from dataclasses import is_dataclass
from typing import get_args

import msgspec
import numpy as np
import pytest

from d4l_net.protocol.codec import encode
from d4l_net.protocol.disclosures import MASKED, ROUTINE, RULES, WITHHELD
from d4l_net.protocol.messages import Answer, FromAgent, Hello, Pulse, Ready, Report, Share
from d4l_net.runtime.disclosures import WITHOUT_FIGURES, passage_of
from d4l_net.shards.facts import ShardFacts
from tests.privacy.listening import MODES, PRIVATE, sent, tapped
from tests.protocol.faults import parts


def names(kind):
    return {
        field.name for field in (dataclass_fields if is_dataclass(kind) else msgspec.structs.fields)(kind)
    }


@pytest.mark.parametrize("kind", [*get_args(FromAgent), ShardFacts], ids=lambda kind: kind.__name__)
def test_every_field_that_an_agent_sends_is_declared(kind):
    assert set(RULES[kind]) == names(kind)


def test_the_messages_that_skip_the_gate_and_the_record_hold_nothing_but_routine():
    assert {rule for kind in WITHOUT_FIGURES for rule in RULES[kind].values()} == {ROUTINE}


@pytest.mark.parametrize("mode", MODES)
def test_what_is_masked_or_withheld_is_not_on_the_wire(mode):
    job = tapped(parts(3), normalize=True, steps=3, **MODES[mode])
    job.finish()
    checked = 0
    for message in sent(job, Answer | Ready):
        defaults = {field.name: field.default for field in msgspec.structs.fields(message)}
        treatments = {name: rule.under(job.job) for name, rule in RULES[type(message)].items()}
        assert set(getattr(message, "veiled", ())) == {
            name for name in treatments if treatments[name] == MASKED
        }
        for name in (name for name in treatments if treatments[name] in (MASKED, WITHHELD)):
            assert getattr(message, name) == defaults[name]
            checked += 1
    assert checked >= 6
    recorded = {
        figure for message in sent(job, Answer | Share) for figure in passage_of(message, job.job).figures
    }
    assert ("its gradient" in recorded) == (mode == "plain")
    assert ("its gradient (masked)" in recorded) == (mode == "masks")
    assert ("its dictionary (noisy)" in recorded) == ("epsilon" in MODES[mode])


def test_under_epsilon_the_samples_reach_the_wire_only_through_the_noisy_sums():
    """Sites with quite other samples, but the same stored sums, send the same bytes in every message."""
    first = tapped(parts(3), steps=4, **PRIVATE)
    first.finish()
    others = [50 * part + 7 for part in parts(3, seed=1)]
    others[1][5, 2] = 1e9
    second = tapped(others, steps=4, **PRIVATE)
    for agent, site in second.sites.items():
        site.vault = first.sites[agent].vault
    second.finish()
    ours, theirs = ([encode(m) for *_, m in job.heard if not isinstance(m, Hello)] for job in (first, second))
    assert ours == theirs
    assert sent(first, Report) and sent(first, Pulse) and sent(first, Share)
    assert not np.allclose(first.sites[0].codes, second.sites[0].codes)
