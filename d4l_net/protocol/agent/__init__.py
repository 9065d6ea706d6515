"""The agent: `machine` keeps in touch with the coordinator, and `runner` carries out its orders."""
