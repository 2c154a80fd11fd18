"""With an Allee effect, a predator that starts too rare never establishes."""

import numpy as np
import xarray as xr

import jaxeco as je

FIGURE: dict[str, bool] = {}


def run(quick: bool) -> xr.Dataset:
    axis = np.linspace(0, 1, 32 if quick else 512)
    return je.basins(je.load_model("group-defence"), vary={"S": axis, "P": axis})
