import pytest

from pipelines.online import server
from tests.support.online import serving


@pytest.fixture(autouse=True)
def quick_stop(monkeypatch):
    """A server in this process would wait for its next tick, and then search all that pytest has loaded for cycles."""
    monkeypatch.setattr(server, "_TICK", 0.02)
    monkeypatch.setattr(server, "return_memory", lambda: None)


@pytest.fixture
def node(tmp_path):
    with serving(tmp_path) as running:
        yield running


@pytest.fixture
def site_gadget(tmp_path, monkeypatch):
    """Makes a preset on the server, with a gadget of the site's own before the built-in stages."""
    folder = tmp_path / "presets"
    folder.mkdir()
    monkeypatch.setenv("SPARSETRON_PRESETS", str(folder))

    def make(name, source):
        (folder / f"{name}.py").write_text(source)
        (folder / f"{name}.toml").write_text(f'stages = ["{name}.py:gadget", "default"]')

    return make
