"""Seeded draws of flags, filters and storage, held to a dense analysis in NumPy."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import jaxda, near

from jaxda.analysis import solve
from jaxda.io import analyse_files

pytestmark = pytest.mark.usefixtures("in_a_folder")

# The grid is a plane in km, so that distances are plain. Shapes are fixed, to share kernels.
X, Y, COUNT = 10.0 * np.arange(6), 10.0 * np.arange(5), 6
CELLS = np.stack(np.meshgrid(Y, X, indexing="ij"), -1).reshape(-1, 2)
NAMES = "salt", "temp"
PLACES = np.tile(CELLS, (len(NAMES), 1))
HALF_WIDTH = 1.82  # of the taper, in radii
RADIUS, BUOY_RADIUS, SHRINKAGE = 25.0, 12.0, 0.4
# How closely each kind of storage holds a value.
STORAGES = {"double": 1e-7, "single": 1e-4, "compressed": 1e-7, "packed": 3e-3, "zarr": 1e-7}


@dataclasses.dataclass
class Draw:
    members: np.ndarray  # (members, state), with NaN on land
    rows: pd.DataFrame  # at cell centres; `cell` is the place in the state
    options: dict
    storage: str
    in_one_file: bool
    is_transposed: bool


def draw(seed):
    rng = np.random.default_rng(seed)
    members = 10 + rng.normal(size=(COUNT, 1)) + rng.normal(size=(COUNT, len(PLACES)))
    members[:, np.tile(np.arange(len(CELLS)) == rng.integers(len(CELLS)), len(NAMES))] = np.nan
    cells = rng.choice(rng.choice(len(PLACES), 9), 20)
    rows = pd.DataFrame({"variable": np.take(NAMES, cells // len(CELLS)), "cell": cells})
    rows[["y", "x"]] = PLACES[cells]
    rows["value"] = 10 + 2 * rng.normal(size=len(rows))
    rows["std"] = rng.uniform(0.3, 1, len(rows))
    rows["type"] = np.resize(["ship", "buoy", "glider"], len(rows))
    # A dead sensor, in the largest type. A type whose rows are mostly wrong would be refused.
    rows.loc[rows.groupby(["type", "variable"]).cell.transform("size").idxmax(), "value"] = 500.0
    filter = ["enkf-ls", "etkf", "denkf", "letkf", "ldenkf"][seed % 5]
    optional = {
        "superob": True,
        "k_factor": 1.5,
        "outlier_threshold": 2.0,
        "evaluate": ["glider"],
        "error_factor": {"ship": 2.0},
        "inflation": {"temp": 1.2},
        "rtps": 0.5,
        "bounds": {"salt": (9.5, None)},
    }
    options = {"filter": filter}
    if filter != "etkf":
        options["radius"] = RADIUS
        optional["type_radius"] = {"buoy": BUOY_RADIUS}
    if filter == "enkf-ls":
        options["shrinkage"] = SHRINKAGE
    options |= {name: value for name, value in optional.items() if rng.random() < 0.5}
    return Draw(members, rows, options, rng.choice(list(STORAGES)), *(rng.random(2) < 0.5))


def store(case):
    """Writes the members and the rows, and gives the members' paths."""
    fields = case.members.reshape(COUNT, len(NAMES), len(Y), len(X))
    dataset = xr.Dataset(
        {name: (("member", "y", "x"), fields[:, i]) for i, name in enumerate(NAMES)},
        {"y": ("y", Y, {"units": "km"}), "x": ("x", X, {"units": "km"})},
    )
    if case.is_transposed:
        dataset = dataset.transpose("x", "member", "y").isel(y=slice(None, None, -1))
    encoding = {
        "single": {"dtype": "f4"},
        "compressed": {"zlib": True},
        "packed": {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 10.0, "_FillValue": -32768},
    }.get(case.storage, {})
    parts = [dataset] if case.in_one_file else [dataset.isel(member=i) for i in range(COUNT)]
    paths = [f"m{i}.{'zarr' if case.storage == 'zarr' else 'nc'}" for i in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        if case.storage == "zarr":
            part.to_zarr(path, consolidated=False)
        else:
            part.to_netcdf(path, encoding=dict.fromkeys(NAMES, encoding))
    case.rows.to_csv("rows.csv", index=False)
    return paths


def load(paths):
    options = {"engine": "zarr", "consolidated": False} if str(paths[0]).endswith("zarr") else {}
    parts = [xr.load_dataset(path, **options) for path in paths]
    dataset = parts[0] if len(parts) == 1 else xr.concat(parts, "member")
    dataset = dataset.sortby("y").transpose("member", "y", "x")
    return np.hstack([dataset[name].values.reshape(COUNT, -1) for name in NAMES]).astype(float)


def screened(rows, members, options):
    """The rows that reach the solve, with the errors that they have there."""
    rows = rows.assign(mean=members.mean(0)[rows.cell], spread=members.std(0, ddof=1)[rows.cell])
    rows["std"] *= rows.type.map(options.get("error_factor", {})).fillna(1)
    distance = abs(rows.value - rows["mean"]) / np.hypot(rows.spread, rows["std"])
    rows = rows[distance <= options.get("outlier_threshold", 50)]
    rows = rows[~rows.type.isin(options.get("evaluate", []))]
    if "superob" in options:
        rows = rows.assign(weight=rows["std"] ** -2, weighted=rows.value * rows["std"] ** -2)
        rows = rows.groupby(["type", "cell", "mean", "spread"], as_index=False).sum()
        rows = rows.assign(value=rows.weighted / rows.weight, std=rows.weight**-0.5)
    if "k_factor" in options:
        pull = rows.spread * (rows.value - rows["mean"]) / options["k_factor"]
        total = np.hypot(rows.spread**2 + rows["std"] ** 2, pull)
        rows = rows.assign(std=np.sqrt(total - rows.spread**2))
    return rows


def gaspari_cohn(radius):
    """Between all points of the state. It falls to about exp(−1/2) at the radius."""
    z = np.linalg.norm(PLACES[:, None] - PLACES, axis=-1) / (HALF_WIDTH * radius)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z <= 1, z < 2], [inner, outer], 0)


def updated(members, rows, filter, taper):
    cells, variance = rows.cell.to_numpy(), rows["std"].to_numpy() ** 2
    mean = members.mean(0)
    anomalies = members - mean
    observed, departure = anomalies[:, cells], rows.value.to_numpy() - mean[cells]
    if filter in ("denkf", "enkf-ls"):
        covariance = taper * np.cov(members.T)
        if filter == "enkf-ls":
            covariance += SHRINKAGE * (np.diag(np.diag(covariance)) - covariance)
        gain = covariance[:, cells] @ np.linalg.inv(covariance[cells][:, cells] + np.diag(variance))
        return members + gain @ departure - observed @ gain.T / 2
    analysis = members.copy()
    for point in range(len(mean)):
        weighted = observed * taper[point, cells] / variance
        values, vectors = np.linalg.eigh((COUNT - 1) * np.eye(COUNT) + weighted @ observed.T)
        inverse = vectors / values @ vectors.T
        transform = vectors * np.sqrt((COUNT - 1) / values) @ vectors.T
        if filter == "ldenkf":
            transform = np.eye(COUNT) - inverse @ weighted @ observed.T / 2
        weights = inverse @ weighted @ departure
        analysis[:, point] = mean[point] + (weights + transform) @ anomalies[:, point]
    return analysis


def dense_analysis(forecast, rows, options):
    rows = screened(rows, forecast, options)
    radii = rows.type.map(options.get("type_radius", {})).fillna(options.get("radius", np.inf))
    members = np.nan_to_num(forecast)
    for radius in sorted(set(radii), reverse=True):
        members = updated(members, rows[radii == radius], options["filter"], gaspari_cohn(radius))
    members[np.isnan(forecast)] = np.nan
    factors = 1 + options.get("rtps", 0) * (forecast.std(0) / members.std(0) - 1)
    is_salt = np.arange(len(PLACES)) < len(CELLS)
    factors *= np.where(is_salt, 1, options.get("inflation", {}).get("temp", 1))
    members = members.mean(0) + factors * (members - members.mean(0))
    if "bounds" in options:
        members[:, is_salt] = members[:, is_salt].clip(options["bounds"]["salt"][0])
    return members


def check(case, rows="rows.csv"):
    paths = sorted(path.name for path in Path().glob("m?.*"))
    out = f"out{Path(paths[0]).suffix}" if case.in_one_file else "out"
    result = analyse_files(paths, rows, out, **case.options)
    written = load([out] if case.in_one_file else [Path(out, path) for path in paths])
    near(written, dense_analysis(load(paths), case.rows, case.options), STORAGES[case.storage])
    compared = result.diagnostics.dropna(subset="posterior_mean")
    columns = np.rint(compared.y / 10 * len(X) + compared.x / 10).to_numpy(int)
    cells = columns + len(CELLS) * (compared.variable == NAMES[1]).to_numpy()
    near(compared.posterior_mean, written.mean(0)[cells], STORAGES[case.storage])
    near(compared.posterior_spread, written.std(0, ddof=1)[cells], STORAGES[case.storage])


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))]
)
def test_files_equal_a_dense_analysis(seed):
    case = draw(seed)
    store(case)
    check(case)


@pytest.mark.parametrize("rows", ["rows.csv", "given.csv"])
def test_types_in_turn_with_shrinkage_and_with_given_members(rows):
    case = dataclasses.replace(draw(0), storage="double")
    case.options = {"filter": "enkf-ls", "radius": RADIUS, "shrinkage": SHRINKAGE}
    case.options["type_radius"] = {"buoy": BUOY_RADIUS}
    ended = jaxda("observe", *store(case), "--observations", "rows.csv", "--out", "given.csv")
    assert ended.code == 0, ended.err
    check(case, rows)


@pytest.mark.filterwarnings("error:Some donated buffers")
def test_a_large_solve_gives_no_warning_of_donated_buffers(monkeypatch):
    monkeypatch.setattr(solve, "_LARGE_SHARE", 0)
    case = draw(4)
    store(case)
    check(case)
