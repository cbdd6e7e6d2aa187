"""Write the folder `sample`: ten members and observations of a made-up sea surface temperature."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

rng, folder = np.random.default_rng(0), Path("sample")
lat, lon = np.arange(-30.0, 31), np.arange(150.0, 270)
errors = 12 * gaussian_filter(rng.normal(size=(11, len(lat), len(lon))), (0, 4, 4), mode="wrap")
truth, *members = 28 - (lat[:, None] / 10) ** 2 + errors

folder.mkdir(exist_ok=True)
for number, sst in enumerate(members):
    fields = {"sst": (("lat", "lon"), sst, {"units": "degC"})}
    xr.Dataset(fields, {"lat": lat, "lon": lon}).to_netcdf(folder / f"member{number}.nc")
j, i = rng.integers(truth.shape, size=(600, 2)).T
table = {"variable": "sst", "lat": lat[j], "lon": lon[i], "value": rng.normal(truth[j, i], 0.2)}
pd.DataFrame(table).assign(std=0.2).to_csv(folder / "observations.csv", index=False)
