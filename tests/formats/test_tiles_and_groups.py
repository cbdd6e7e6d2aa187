"""Restarts in tiles or in a group are analysed as the same state in plain files is."""

import threading
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from jaxda.formats import tiles
from jaxda.formats.datasets import open_source
from jaxda.formats.drafts import FileDraft
from jaxda.formats.tile_sets import joined
from jaxda.io import analyse_files

MEMBERS = range(3)
X_CUTS, Y_CUTS = [(0, 3), (3, 7)], [(0, 2), (2, 6)]
BOXES = [(x, y) for y in Y_CUTS for x in X_CUTS]
FILTER = {"filter": "letkf", "radius": 500}


@pytest.fixture(autouse=True)
def observations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The first lies between two tiles.
    rows = "variable,lat,lon,depth,value,std\ntn,12.5,22.5,5,22,0.5\ntn,13,25,15,19,0.5\n"
    Path("obs.csv").write_text(rows)


def nemo_state(member):
    """The first box is all land."""
    lat, lon = np.meshgrid(10.0 + np.arange(6), 20.0 + np.arange(7), indexing="ij")
    temperature = 20 + np.random.default_rng(member).normal(size=(1, 2, 6, 7))
    temperature[..., :2, :3] = 0
    return xr.Dataset(
        {
            "tn": (("t", "z", "y", "x"), temperature),
            "nav_lat": (("y", "x"), lat),
            "nav_lon": (("y", "x"), lon),
            "nav_lev": ("z", [5.0, 15]),
            "kt": 10.0,
        }
    )


def write_nemo_tiles(state, pattern, boxes=BOXES, halo=1, **to_netcdf):
    """Returns the cells of the whole grid that each file stores."""
    cells = {}
    for number, box in enumerate(boxes):
        starts, stops = np.transpose(box)
        first, last = np.maximum(starts - halo, 0), np.minimum(stops + halo, [7, 6])
        path = pattern.format(number)
        cells[path] = {"x": slice(first[0], last[0]), "y": slice(first[1], last[1])}
        state.isel(cells[path]).assign_attrs(
            DOMAIN_number_total=len(boxes),
            DOMAIN_size_global=[7, 6],
            DOMAIN_position_first=first + 1,
            DOMAIN_position_last=last,
            DOMAIN_halo_size_start=starts - first,
            DOMAIN_halo_size_end=last - stops,
        ).to_netcdf(path, **to_netcdf)
    return cells


def plain_state(member):
    rng = np.random.default_rng(member)
    axes = {"depth": [5.0, 15], "lat": 10.0 + np.arange(6), "lon": 20.0 + np.arange(7)}
    return xr.Dataset({"tn": (list(axes), 20 + rng.normal(size=(2, 6, 7)))}, axes)


def write_fms_tiles(state, name, boxes=BOXES):
    cells = {}
    for number, (x, y) in enumerate(boxes):
        path = f"{name}.nc.{number:04}"
        cells[path] = {"lon": slice(*x), "lat": slice(*y)}
        tile = state.isel(cells[path]).copy(deep=True).assign_attrs(NumFilesInSet=4)
        tile.lon.attrs["domain_decomposition"] = [1, 7, x[0] + 1, x[1]]
        tile.lat.attrs["domain_decomposition"] = [1, 6, y[0] + 1, y[1]]
        tile.tn.attrs["checksum"] = "ABC"
        tile.to_netcdf(path, format="NETCDF3_64BIT")
    return cells


def analysis_of_whole(states, encoding=None, **options):
    paths = [f"whole{member}.nc" for member in MEMBERS]
    for path, state in zip(paths, states, strict=True):
        state.to_netcdf(path, encoding=encoding)
    analysis = analyse_files(paths, "obs.csv", "whole", **FILTER, **options)
    assert analysis.diagnostics.used.all()
    return analysis.ensemble.tn


def require_tiles_hold(expected, cells_of_members):
    for member, cells in enumerate(cells_of_members):
        for path, tile_cells in cells.items():
            written = xr.load_dataset(f"out/{path}", engine="netcdf4").tn
            np.testing.assert_allclose(written, expected[member].isel(tile_cells), atol=1e-9)
            assert "checksum" not in written.attrs


@pytest.mark.parametrize("mode", ["held", "streamed", "increments"])
def test_nemo_tiles_with_halos_and_absent_land_get_the_whole_analysis(mode, monkeypatch):
    options = {"increments": mode == "increments"}
    expected = analysis_of_whole(map(nemo_state, MEMBERS), **options)
    if mode == "streamed":
        monkeypatch.setattr("jaxda.files.budget.Budget.can_hold", lambda *_: False)
        monkeypatch.setattr(tiles, "_MOST_OPEN_TILES", 2)
    cells = [write_nemo_tiles(nemo_state(m), f"m{m}_{{:04}}.nc", BOXES[1:]) for m in MEMBERS]
    by_tile = [path for paths in zip(*cells, strict=True) for path in paths]
    analysis = analyse_files(by_tile, "obs.csv", "out", **FILTER, **options)
    require_tiles_hold(expected, cells)
    np.testing.assert_allclose(analysis.ensemble.tn[..., 2:, :], expected[..., 2:, :], atol=1e-9)
    assert analysis.summary["inputs"] == [f"m{member}_*.nc" for member in MEMBERS]


def test_packed_tiles_are_unpacked_if_the_increments_need_it():
    encoding = {"tn": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32767}}
    expected = analysis_of_whole(map(nemo_state, MEMBERS), encoding, increments=True)
    cells = [
        write_nemo_tiles(nemo_state(m), f"tile{{}}_m{m}.nc4", BOXES[1:], encoding=encoding)
        for m in MEMBERS
    ]
    paths = [path for member_cells in cells for path in member_cells]
    analyse_files(paths, "obs.csv", "out", **FILTER, increments=True)
    require_tiles_hold(expected, cells)


@pytest.mark.parametrize("absent", [0, 2])
def test_fms_tiles_get_the_whole_analysis(absent):
    states = [plain_state(member) for member in MEMBERS]
    if absent:
        states = [state.where(state.lat > 11) for state in states]
    expected = analysis_of_whole(states)
    cells = [write_fms_tiles(states[m], f"m{m}.res", BOXES[absent:]) for m in MEMBERS]
    paths = [path for member_cells in cells for path in member_cells]
    if absent:
        with pytest.raises(ValueError, match=r"tile is missing.*--absent-tiles"):
            analyse_files(paths, "obs.csv", "out", **FILTER)
    analyse_files(paths, "obs.csv", "out", **FILTER, absent_tiles=absent)
    require_tiles_hold(expected, cells)


def test_any_part_of_the_tiles_reads_as_the_whole_and_halos_are_not_read():
    state = nemo_state(0)
    paths = list(write_nemo_tiles(state, "m_{}.nc"))
    with netCDF4.Dataset(paths[3], "a") as file:
        file["tn"][..., 0] = 999
    (source,) = joined(map(open_source, reversed(paths)))
    parts = {}, {"x": 2, "z": 1}, {"x": slice(2, 5), "y": -1}, {"y": slice(None, None, -2), "t": 0}
    for index in parts:
        np.testing.assert_array_equal(source.raw("tn", index), state.tn.isel(index))


def test_tiles_that_do_not_make_members_are_refused():
    first, second = (list(write_nemo_tiles(nemo_state(m), f"m{m}_{{}}.nc")) for m in (0, 1))
    for paths in first + second[:-1], [first[0], second[0]], first[:2] + second[2:]:
        with pytest.raises(ValueError, match="tile is missing"):
            analyse_files(paths, "obs.csv", "out")
    with pytest.raises(ValueError, match="one file for each member"):
        analyse_files(first, "obs.csv", "out")
    with pytest.raises(ValueError, match="different parts"):
        analyse_files(first[1:] + second[:-1], "obs.csv", "out", absent_tiles=1)
    with netCDF4.Dataset(second[1], "a") as file:
        file["kt"][...] = 20
    with pytest.raises(ValueError, match="differ in kt"):
        analyse_files(first + second, "obs.csv", "out")
    faces = ["core.res.tile1.nc", "core.res.tile2.nc"]
    for member, face in enumerate(faces):
        plain_state(member).to_netcdf(face)
    with pytest.raises(ValueError, match="cubed sphere"):
        analyse_files(faces, "obs.csv", "out")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("suffix", "axes_group"), [("nc", ""), ("nc", "a/b"), ("zarr", "")])
def test_a_state_in_a_group_is_analysed_there(suffix, axes_group):
    encoding = {"tn": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32767}}
    expected = analysis_of_whole(map(plain_state, MEMBERS), encoding, increments=True)
    paths = [f"m{member}.{suffix}" for member in MEMBERS]
    write = xr.Dataset.to_netcdf if suffix == "nc" else xr.Dataset.to_zarr
    for member, path in enumerate(paths):
        state = plain_state(member)
        grid = state.drop_vars("tn")
        if not axes_group:
            grid["h"] = ("lat", "lon"), np.full((6, 7), 50.0)
        write(grid, path, group=axes_group or None)
        write(state.drop_vars(state.coords), path, group="a/b", mode="a", encoding=encoding)
    analysis = analyse_files(paths, "obs.csv", "out", **FILTER, increments=True)
    np.testing.assert_allclose(analysis.ensemble.tn, expected, atol=1e-9)
    engine = "netcdf4" if suffix == "nc" else "zarr"
    written = xr.load_dataset(f"out/{paths[1]}", group="a/b", engine=engine)
    np.testing.assert_allclose(written.tn, expected[1], atol=1e-9)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("out", ["out.nc", "out.zarr"])
def test_the_user_chooses_among_groups_and_the_others_are_copied(out):
    expected = analysis_of_whole(map(plain_state, MEMBERS))
    ensemble = xr.concat(map(plain_state, MEMBERS), "member")
    ensemble.to_netcdf("all.nc", group="before")
    ensemble.to_netcdf("all.nc", group="now", mode="a")
    with pytest.raises(ValueError, match=r"several groups: before, now.*--group"):
        analyse_files("all.nc", "obs.csv", out)
    with pytest.raises(ValueError, match="no group 'then'"):
        analyse_files("all.nc", "obs.csv", out, group="then")
    analysis = analyse_files("all.nc", "obs.csv", out, **FILTER, group="/now")
    np.testing.assert_allclose(analysis.ensemble.tn, expected, atol=1e-9)
    np.testing.assert_allclose(xr.load_dataset(out, group="now").tn, expected, atol=1e-9)
    xr.testing.assert_equal(xr.load_dataset(out, group="before"), ensemble)


def test_a_file_is_not_read_while_xarray_reads_another():
    plain_state(0).to_netcdf("grid.nc")
    source = open_source("grid.nc")
    reader = threading.Thread(target=source.raw, args=("tn", {}))
    with xr.backends.locks.HDF5_LOCK:
        reader.start()
        reader.join(0.2)
        assert reader.is_alive()
    reader.join()
    source.close()


@pytest.mark.parametrize("place", ["interior", "halo", "group"])
def test_the_check_of_the_drafts_finds_one_wrong_value(place, monkeypatch):
    if place == "group":
        paths = [f"m{member}.nc" for member in MEMBERS]
        for member, path in enumerate(paths):
            plain_state(member).to_netcdf(path, group="core")
    else:
        paths = [p for m in MEMBERS for p in write_nemo_tiles(nemo_state(m), f"m{m}_{{}}.nc")]
    put = FileDraft.put
    # The last tile, and no other, is 5 cells wide and 5 high. Its first column is a halo.
    shape = (6, 7) if place == "group" else (5, 5)

    def put_wrongly(draft, name, selection, raw):
        if raw.shape[-2:] == shape:
            raw[0, 3, 0 if place == "halo" else 3] += 1
        put(draft, name, selection, raw)

    monkeypatch.setattr(FileDraft, "put", put_wrongly)
    with pytest.raises(OSError, match=r"failed its check: (core/)?tn"):
        analyse_files(paths, "obs.csv", "out", **FILTER)
    assert not list(Path("out").glob("*.nc"))
