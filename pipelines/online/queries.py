"""Answers to the queries of Gadgetron's client."""

import re

from gadgets.mrd.wire import ConfigName, ConfigText, Dependency
from recon_core import __version__

# Gadgetron's word for none. We keep only hashes of IDs, and a client that finds no noise scan listed sends it again.
NO_NOISE_FILES = Dependency({"NoiseDependencies": ["Dummy"]})


def asks_for_noise_files(config: ConfigName | ConfigText) -> bool:
    """Whether it is Gadgetron's gtquery.xml, by name or as text, which lists the stored noise scans."""
    text = config.name if isinstance(config, ConfigName) else config.text
    named = text.strip().lower().removesuffix(".xml") == "gtquery"
    return named or bool(re.search(r"<classname>\s*DependencyQueryGadget\s*<", text))


def answer(query: str, memory_limit: int) -> str:
    """The answer, in Gadgetron's words where it has some. We never claim to be a version of Gadgetron."""
    name = f"Sparsetron {__version__}"
    answers = {
        "gadgetron::version": name,
        "gadgetron::build": name,
        "gadgetron::info": f"{name}, memory limit {memory_limit >> 20} MiB",
        "gadgetron::info::memory": str(memory_limit),
        "gadgetron::info::python": "1",
        "gadgetron::info::matlab": "0",
        "gadgetron::info::cuda": "0",
        "gadgetron::cuda::devices": "0",
    }
    return answers.get(query.strip(), "Unknown query")
