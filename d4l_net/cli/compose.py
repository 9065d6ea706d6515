"""python -m d4l_net.cli.compose: the services of docker-compose.yml that are not daemons."""

from d4l_net.cli.main import Program

if __name__ == "__main__":
    Program(
        "compose", "Before and after a Compose job.", {name: name for name in ("prepare", "result")}
    ).main()
