"""The ways to run a chain: replay, server, client, Gadgetron entry, batch and command line."""
