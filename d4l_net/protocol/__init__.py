"""Messages and the two state machines. Events in, actions out: no sockets, files or clocks."""
