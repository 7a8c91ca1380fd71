"""The MRD format: its header, its messages and their bytes."""
