"""What the tests of a server's faults share."""

import gc
import threading
from contextlib import contextmanager

import psutil
import pytest

from tests.support.online import DEFAULT, encoded, eventually, gadget_config, serving, small_scan, talk

TINY = {"matrix": (8, 8), "coils": 2, "sampling": "full", "noise_scan": False}
DIALECTS = pytest.mark.parametrize(
    ("config", "error_id"), [(DEFAULT, 5), (gadget_config(), 8)], ids=["client", "gadget"]
)


def scan_threads():
    """All but the helpers that share the cores, which are kept for the life of the process."""
    return {thread for thread in threading.enumerate() if thread.name != "sparsetron-core"}


def assert_still_serving(node):
    assert len(talk(node.port, DEFAULT, small_scan(**TINY).body).pixels) == 1
    eventually(lambda: not node.server.sessions)
    assert eventually(lambda: node.metric("memory_reserved_bytes") == 0)


@contextmanager
def watched_server(tmp_path, caplog):
    """A server that must afterwards have logged no traceback, and hold no more threads or files than before."""
    with serving(tmp_path, memory=1 << 30) as node:
        talk(node.port, DEFAULT, small_scan(**TINY).body)
        eventually(lambda: not [thread for thread in scan_threads() if thread.name.startswith("sparsetron")])
        gc.collect()
        threads, files = scan_threads(), psutil.Process().num_fds()
        yield node
        assert_still_serving(node)
        assert [record.exc_text for record in [*caplog.get_records("call"), *caplog.records] if record.exc_info] == []
        assert node.metric("failures_total", kind="internal") == 0
        eventually(lambda: scan_threads() <= threads and psutil.Process().num_fds() <= files)


def tiny_stream(config=DEFAULT):
    return encoded(config, small_scan(**TINY).body)
