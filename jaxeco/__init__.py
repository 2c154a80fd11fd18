"""Fast, checked basins, bifurcations and control for ecological differential equations."""

import os as _os

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from jaxeco._messages import JaxecoWarning
from jaxeco._version import __version__
from jaxeco.bifurcation.bifurcations import bifurcations
from jaxeco.bifurcation.equilibria import equilibria
from jaxeco.bifurcation.stability import stability_map
from jaxeco.control.fit import fit
from jaxeco.control.optimal import optimal_control
from jaxeco.control.sensitivity import sensitivity
from jaxeco.dynamics.basins import basins
from jaxeco.dynamics.scan import scan
from jaxeco.ensemble.simulate import simulate
from jaxeco.integrate.solve import solve
from jaxeco.integrate.solver import UnrolledDopri8
from jaxeco.io.models import load_model
from jaxeco.io.results import load, save
from jaxeco.model import Model, model
from jaxeco.plotting import plot

__all__ = [
    "JaxecoWarning",
    "Model",
    "UnrolledDopri8",
    "__version__",
    "basins",
    "bifurcations",
    "equilibria",
    "fit",
    "load",
    "load_model",
    "model",
    "optimal_control",
    "plot",
    "save",
    "scan",
    "sensitivity",
    "simulate",
    "solve",
    "stability_map",
]
