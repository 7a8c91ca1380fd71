"""The chain at the scanner: the server, the entry that Gadgetron starts, and a client."""
