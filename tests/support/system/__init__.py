"""What the system tests stand on: processes, a LAN of namespaces, real servers and real data."""
