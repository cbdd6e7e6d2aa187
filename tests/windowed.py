"""A global ensemble large enough for several windows, and its analysis as a plain array."""

import jax
import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr

import jaxda as da

LAT, LON, COUNT = np.linspace(-15, 15, 36), np.arange(0, 360, 9.0), 8
WET = np.hypot(*np.meshgrid(LAT / 6, (LON - 100) / 30, indexing="ij")) > 1


def twin(count=60, error=0.3):
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(COUNT + 1, 2, 36, 40))
    fields = 14 * scipy.ndimage.gaussian_filter(noise, (0, 1, 4, 1), mode="wrap")
    truth, members = fields[0], np.where(WET, fields[1:], np.nan)
    k, j, i = np.argwhere([WET, WET])[rng.permutation(2 * WET.sum())[:count]].T
    rows = pd.DataFrame({"variable": "t", "lat": LAT[j], "lon": LON[i], "depth": 10.0 * k})
    rows = rows.assign(value=truth[k, j, i] + error * rng.normal(size=count), std=0.3)
    coords = {"depth": ("depth", [0.0, 10], {"units": "m"}), "lat": LAT, "lon": LON}
    cells = np.cumsum([WET, WET]).reshape(2, 36, 40)[k, j, i] - 1
    return xr.Dataset({"t": (("member", *coords), members)}, coords), rows, cells, truth


DATASET, ROWS, CELLS, _ = twin()
WHERE = np.array([np.broadcast_to(x, (2, 36, 40))[:, WET].ravel() for x in (LAT[:, None], LON)])
FILES = [f"m{i}.nc" for i in range(COUNT)]


def flat(dataset):
    return dataset.t.values[..., WET].reshape(dataset.t.shape[0], -1)


def on_arrays(settings, snapshots=None, members=slice(None)):
    filter = settings.build(da.Sphere(*WHERE), snapshots)
    observation = da.Observation(ROWS.value.values, da.Select(CELLS), da.DiagonalNoise(std=0.3))
    return filter.analyse(
        flat(DATASET)[members], observation, key=jax.random.key(0), likelihood=False
    ).ensemble


def write(dataset=DATASET, names=FILES, **options):
    for i, name in enumerate(names):
        own = dataset.isel(member=i)
        own.to_zarr(name, consolidated=False) if name.endswith("zarr") else own.to_netcdf(
            name, **options
        )
    ROWS.to_csv("rows.csv", index=False)


LOCAL = da.FilterSettings("ldenkf", radius=600.0)
