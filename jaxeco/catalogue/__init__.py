"""Published and classic models, one TOML file each. They go through the same code as any other.

The folder `forms` holds Takagi-Sugeno forms, each under the name of the model that it rewrites.
"""

import functools
import tomllib
from importlib import resources
from typing import Any


@functools.cache
def _names(folder: str) -> tuple[str, ...]:
    files = (file.name for file in resources.files(__name__).joinpath(folder).iterdir())
    return tuple(sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml")))


def names() -> tuple[str, ...]:
    """Every model in the catalogue."""
    return _names("")


def entry(name: str) -> dict[str, Any]:
    """The content of one model's file."""
    return tomllib.loads(resources.files(__name__).joinpath(f"{name}.toml").read_text("utf-8"))


def form_names() -> tuple[str, ...]:
    """Every model that has a Takagi-Sugeno form in the catalogue."""
    return _names("forms")


def form(name: str) -> dict[str, Any]:
    """The content of one form's file."""
    return entry(f"forms/{name}")
