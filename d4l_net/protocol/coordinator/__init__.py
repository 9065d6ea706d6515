"""The coordinator: `machine` answers every peer, `gathering` starts a job, and `course` sees it through."""
