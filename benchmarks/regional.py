"""A made-up regional ocean in files, and a plain NumPy analysis of it to time jaxda against.

`python -m benchmarks.regional FOLDER` writes the files. With a second folder, it analyses them.
"""

import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import scipy.ndimage
from scipy.spatial import KDTree

DEPTHS = np.geomspace(2, 2000, 20).round(1)
TILE = 16


def write(folder: Path, side: int = 200, members: int = 32, count: int = 25_000) -> None:
    """Cells are 0.1° wide, and errors about 90 km. A fifth of the observations are deep."""
    import xarray as xr

    folder.mkdir(parents=True, exist_ok=True)
    rng, axis = np.random.default_rng(0), 0.1 * (np.arange(side) - side / 2)
    depth = xr.DataArray(DEPTHS, dims="depth", attrs={"units": "m", "positive": "down"})
    fading = np.exp(-DEPTHS[:, None, None] / np.array([600, 80])[:, None, None, None])
    shelf = np.linspace(-0.1, 1, side) + 0.03 * np.cos(np.linspace(0, 12, side))[:, None]
    wet = DEPTHS[:, None, None] < 1e4 * shelf
    for name in (*(f"member{i + 1:03}" for i in range(members)), "truth"):
        noise = scipy.ndimage.gaussian_filter(
            rng.normal(size=(3, side, side)), (0, 6, 6), mode="wrap"
        )
        deep, shallow, fresh = noise / noise.std()
        temp = 5 + (18 + 0.7 * deep) * fading[0] + 0.5 * shallow * fading[1]
        fields = {"temp": temp, "salt": 35 + 0.1 * (deep + fresh) * fading[0]}
        xr.Dataset(
            {
                k: (("depth", "lat", "lon"), np.where(wet, x, np.nan).astype("f4"))
                for k, x in fields.items()
            },
            {"depth": depth, "lat": axis, "lon": 30 + axis},
        ).to_netcdf(folder / f"{name}.nc")
    j, i = np.argwhere(wet[-1])[rng.integers(wet[-1].sum(), size=count)].T
    k = rng.integers(len(DEPTHS), size=count) * (rng.random(count) < 0.2)
    rows = {"variable": "temp", "lat": axis[j], "lon": 30 + axis[i], "depth": DEPTHS[k], "std": 0.3}
    values = temp[k, j, i] + 0.3 * rng.normal(size=count)
    pd.DataFrame(rows).assign(value=values).to_csv(folder / "observations.csv", index=False)


def _places(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return 6371 * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def _gaspari_cohn(r: np.ndarray) -> np.ndarray:
    r = np.minimum(r, 2)
    outer = (2 - r) ** 2 * (2 - r) ** 2 * (r * r + 2 * r - 0.5) / (12 * np.maximum(r, 1))
    return np.where(r < 1, 1 + r * r * (r * (0.625 + r * (0.5 - 0.25 * r)) - 5 / 3), outer)


def local_denkf(folder: Path, out: Path, radius: float) -> None:
    """For these files alone, which it holds in memory and does not check."""
    from scipy.spatial.distance import cdist

    out.mkdir(exist_ok=True)
    files = [netCDF4.Dataset(shutil.copy(p, out), "a") for p in sorted(folder.glob("member*.nc"))]
    for file in files:
        file.set_auto_mask(False)
    state = np.array([np.concatenate([file["temp"][:], file["salt"][:]]) for file in files])
    rows, count = pd.read_csv(folder / "observations.csv"), len(files)
    cells = [np.searchsorted(files[0][key][:], rows[key] - 1e-6) for key in ("depth", "lat", "lon")]
    seen, std = state[:, *cells].T, rows["std"].to_numpy("f4")
    y = (seen - seen.mean(1, keepdims=True)) / std[:, None] * (count - 1) ** -0.5
    both = np.c_[y, (rows["value"].to_numpy("f4") - seen.mean(1)) / std]
    columns = _places(files[0]["lat"][:][:, None], files[0]["lon"][:])
    tree, one = (
        KDTree(_places(rows["lat"].to_numpy(), rows["lon"].to_numpy())),
        np.eye(count, dtype="f4"),
    )
    for j, i in np.ndindex(*-(-np.array(columns.shape[:2]) // TILE)):
        tile = np.s_[j * TILE : (j + 1) * TILE, i * TILE : (i + 1) * TILE]
        places, members = columns[tile].reshape(-1, 3), state[:, :, *tile]
        near = tree.query_ball_point(places.mean(0), 3.64 * radius + 8 * TILE)
        if not near or np.isnan(members[0, 0]).all():
            continue
        tapers = _gaspari_cohn(cdist(places, tree.data[near]).astype("f4") / (1.82 * radius))
        products = (y[near, :, None] * both[near, None]).reshape(len(near), -1)
        sums = (tapers @ products).reshape(-1, count, count + 1)
        inverse = np.linalg.inv(one + sums[..., :-1])
        weights = inverse @ sums[..., -1:] * (count - 1) ** -0.5 + (inverse - one) / 2
        anomalies = (members - members.mean(0)).reshape(count, -1, len(places)).T
        members += (anomalies @ weights).T.reshape(members.shape)
    for file, member in zip(files, state, strict=True):
        file["temp"][:], file["salt"][:] = np.split(member, 2)
        file.close()


if __name__ == "__main__":
    if len(sys.argv) == 2:
        write(Path(sys.argv[1]))
    else:
        local_denkf(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]))
