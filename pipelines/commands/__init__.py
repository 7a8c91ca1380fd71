"""One file for each command of `sparsetron`."""
