"""Raising the prey's carrying capacity drives ever deeper cycles."""

import numpy as np
import xarray as xr

import jaxeco as je

FIGURE = {"log": True}


def run(quick: bool) -> xr.Dataset:
    capacities = np.geomspace(0.6, 50, 8 if quick else 300)
    return je.scan(je.load_model("rosenzweig-macarthur"), vary={"K": capacities})
