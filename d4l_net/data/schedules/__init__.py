"""Schedule files, and the traces that become schedules."""
