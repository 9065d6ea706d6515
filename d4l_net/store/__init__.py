"""Every stored format: its schema, its version and its migrations; and writes that survive a crash."""
