"""Sparsetron's guard, which ends the process that Gadgetron has started for a scan if no header comes.

Gadgetron hangs up after the config if it refuses the scan's <version>. The `gadgetron` package then spins for ever,
before it has imported any gadget. So `sparsetron chains --install` copies this file to Gadgetron's own Python folder
as sitecustomize.py, which Python runs first. The processes of other gadgets are left as they are.
"""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path


def _read(link: object, count: int) -> bytes:
    data = b""
    while len(data) < count:
        part = link.socket.recv(count - len(data))  # type: ignore[attr-defined]
        if not part:
            sys.exit("Sparsetron: Gadgetron sent no header. It does that if the header has a <version> not its own.")
        data += part
    return data


def _guard() -> None:
    arguments = getattr(sys, "orig_argv", [])
    if arguments[1:3] == ["-m", "gadgetron"] and "pipelines.online.external" in arguments:
        from gadgetron.external.connection import Connection

        Connection.SocketWrapper.read = _read


def _run_hidden_namesake() -> None:
    """The system or the site may have a sitecustomize.py further along the path."""
    others = [folder for folder in sys.path if Path(folder) != Path(__file__).parent]
    spec = PathFinder.find_spec("sitecustomize", others)
    if spec and spec.loader:
        spec.loader.exec_module(module_from_spec(spec))


if __name__ == "sitecustomize":
    _run_hidden_namesake()
    _guard()
