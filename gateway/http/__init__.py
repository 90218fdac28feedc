"""The HTTP/1.1 server, and what it lets clients take."""
