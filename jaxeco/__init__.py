"""Fast, checked basins, bifurcations and control for ecological differential equations."""

import importlib
import os
from typing import TYPE_CHECKING, Any

import jax

from jaxeco._messages import JaxecoWarning
from jaxeco._version import __version__
from jaxeco.model import Model, Pulse, model

if TYPE_CHECKING:
    from jaxeco.bifurcation.bifurcations import bifurcations as bifurcations
    from jaxeco.bifurcation.equilibria import equilibria as equilibria
    from jaxeco.bifurcation.stability import stability_map as stability_map
    from jaxeco.control.certificate import impulsive_certificate as impulsive_certificate
    from jaxeco.control.fit import fit as fit
    from jaxeco.control.fuzzy import takagi_sugeno as takagi_sugeno
    from jaxeco.control.optimal import optimal_control as optimal_control
    from jaxeco.control.sensitivity import sensitivity as sensitivity
    from jaxeco.dynamics.basins import basins as basins
    from jaxeco.dynamics.boundary import basin_boundary as basin_boundary
    from jaxeco.dynamics.entropy import basin_entropy as basin_entropy
    from jaxeco.dynamics.resilience import resilience as resilience
    from jaxeco.dynamics.scan import scan as scan
    from jaxeco.ensemble.sampling import sample_box as sample_box
    from jaxeco.ensemble.simulate import simulate as simulate
    from jaxeco.integrate.solve import solve as solve
    from jaxeco.integrate.solver import UnrolledDopri8 as UnrolledDopri8
    from jaxeco.io.models import load_model as load_model
    from jaxeco.io.results import load as load
    from jaxeco.io.results import save as save
    from jaxeco.io.toml import save_model as save_model
    from jaxeco.plotting import plot as plot

# These are imported when first used, so that a script pays only for what it asks.
_HOMES = {
    "UnrolledDopri8": "integrate.solver",
    "basin_boundary": "dynamics.boundary",
    "basin_entropy": "dynamics.entropy",
    "basins": "dynamics.basins",
    "bifurcations": "bifurcation.bifurcations",
    "equilibria": "bifurcation.equilibria",
    "fit": "control.fit",
    "impulsive_certificate": "control.certificate",
    "load": "io.results",
    "load_model": "io.models",
    "optimal_control": "control.optimal",
    "plot": "plotting",
    "resilience": "dynamics.resilience",
    "sample_box": "ensemble.sampling",
    "save": "io.results",
    "save_model": "io.toml",
    "scan": "dynamics.scan",
    "sensitivity": "control.sensitivity",
    "simulate": "ensemble.simulate",
    "solve": "integrate.solve",
    "stability_map": "bifurcation.stability",
    "takagi_sugeno": "control.fuzzy",
}

__all__ = ["JaxecoWarning", "Model", "Pulse", "__version__", "model", *_HOMES]

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxeco' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxeco.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
