"""What drives the state machines: daemons, the local launcher and the simulator."""
