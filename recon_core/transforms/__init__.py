"""Sparsifying transforms, one file each."""
