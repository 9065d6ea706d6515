"""How mass moves between agents: push-sum, and the ways in which a share is written."""
