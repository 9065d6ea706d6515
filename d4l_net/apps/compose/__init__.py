"""The two services of docker-compose.yml that are not daemons: `prepare` before the job, and `result` after it."""
