"""Regrids the echoes of an EPI and removes its ghost, and evens out the echoes of a TSE or FSE train."""

from gadgets.stages.echo_trains.stage import correct_echo_trains

__all__ = ["correct_echo_trains"]
