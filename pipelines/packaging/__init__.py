"""Writes the build context of an OpenRecon or FIRE application. See docs/openrecon.md."""
