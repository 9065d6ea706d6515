"""The route between agents that cannot connect to each other: both dial out to a relay."""
