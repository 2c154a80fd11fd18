"""Models: their function, names and values, and the ways in which the function is evaluated."""

from jaxeco.system.model import Model, model, require_model, system_of
from jaxeco.system.schedule import Pulse
from jaxeco.system.system import System
from jaxeco.system.values import (
    check_count,
    check_interval,
    check_length,
    check_range,
    check_times,
    check_values,
    is_traced,
)

__all__ = [
    "Model",
    "Pulse",
    "System",
    "check_count",
    "check_interval",
    "check_length",
    "check_range",
    "check_times",
    "check_values",
    "is_traced",
    "model",
    "require_model",
    "system_of",
]
