"""Published and classic models, one TOML file each. They go through the same code as any other."""

import functools
import tomllib
from importlib import resources
from typing import Any

__all__ = ["entry", "names"]


@functools.cache
def names() -> tuple[str, ...]:
    """Every model in the catalogue."""
    files = (file.name for file in resources.files(__name__).iterdir())
    return tuple(sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml")))


def entry(name: str) -> dict[str, Any]:
    """The content of one model's file."""
    return tomllib.loads(resources.files(__name__).joinpath(f"{name}.toml").read_text("utf-8"))
