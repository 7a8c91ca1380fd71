"""Answers to the queries of Gadgetron's client."""

from recon_core import __version__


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
