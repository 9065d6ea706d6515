"""`python -m d4l_net.cli PROGRAM ...`: how the launcher starts agents without relying on PATH."""

import sys

from d4l_net.cli.main import agent, coordinator, d4l, relay

programs = {program.name: program for program in (d4l, agent, coordinator, relay)}
programs[sys.argv[1]](sys.argv[2:], prog_name=sys.argv[1])
