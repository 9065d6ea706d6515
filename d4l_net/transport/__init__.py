"""How a message reaches a peer: ZeroMQ sockets, addresses and identities."""
