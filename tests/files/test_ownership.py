"""One run owns an output, and the next one clears up after it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from commands import EAST, MEMBERS, NORTH, jaxda, refusal, table, write

from jaxda.files import ownership, renaming
from jaxda.files.outputs import Outputs, extras_of

pytestmark = pytest.mark.filterwarnings("default:.*interrupted")


@pytest.fixture(autouse=True)
def _members(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = {"lat": ("lat", [0.0, 1, 2], NORTH), "lon": ("lon", [0.0, 1, 2, 3], EAST)}
    write(xr.Dataset({"temp": (("lat", "lon"), np.full((3, 4), 10.0))}, grid), "temp")
    table("temp", lat=1, lon=1, value=12.0, std=1.0)


def analyse(*flags, files=MEMBERS, out="out"):
    flags = "--observations", "table.csv", "--filter", "etkf", "--out", out, *flags
    return jaxda("analyse", *files, *flags)


def mean(folder="."):
    return np.mean([xr.load_dataset(Path(folder, name)).temp for name in MEMBERS])


def hidden():
    return list(Path().rglob(".*"))


def in_place_until(monkeypatch, owner, method, calls, leftovers=None):
    """Press Ctrl-C at a call. `leftovers` gets the folder as a kill there would leave it."""
    real = getattr(owner, method)
    count = iter(range(100))

    def stop(*arguments):
        if next(count) != calls:
            return real(*arguments)
        if leftovers is not None:
            shutil.copytree(".", leftovers)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(owner, method, stop)
        assert analyse("--overwrite", out=".").code != 0
    if leftovers is not None:
        monkeypatch.chdir(leftovers)


def test_ctrl_c_among_the_renames_puts_the_members_back(monkeypatch):
    in_place_until(monkeypatch, renaming.Rename, "make", 2)
    assert mean() == 10 and not hidden()


@pytest.mark.parametrize("renames", [0, 2, 5])
def test_a_killed_run_in_place_is_undone_and_its_rows_used_once(
    renames, monkeypatch, tmp_path_factory
):
    in_place_until(
        monkeypatch, renaming.Rename, "make", renames, tmp_path_factory.mktemp("k") / "left"
    )
    links = tmp_path_factory.mktemp("links")
    for name in MEMBERS:
        (links / name).symlink_to(Path(name).absolute())
    assert "interrupted" in refusal(analyse(files=[links / name for name in MEMBERS]))
    assert analyse("--overwrite", out=".").code == 0
    assert mean() == pytest.approx(11) and not hidden()


@pytest.mark.parametrize("killed", [True, False])
def test_a_run_stopped_after_its_last_rename_is_not_repeated(killed, monkeypatch, tmp_path_factory):
    leftovers = tmp_path_factory.mktemp("k") / "left" if killed else None
    in_place_until(monkeypatch, renaming.Rename, "remove_hidden_files", 1, leftovers)
    assert "already hold" in refusal(analyse("--overwrite", out="."))
    assert mean() == pytest.approx(11) and not hidden()


def test_a_member_written_since_the_kill_is_not_put_back(monkeypatch, tmp_path_factory):
    in_place_until(monkeypatch, renaming.Rename, "make", 2, tmp_path_factory.mktemp("k") / "left")
    (xr.load_dataset("a.nc") + 5).to_netcdf("a.nc")
    newer = Path("a.nc").read_bytes()
    assert "written since" in refusal(analyse("--overwrite", out="."))
    assert Path("a.nc").read_bytes() == newer


def test_the_renames_of_an_earlier_release_are_finished():
    assert analyse().code == 0
    drafts = {str(Path(n).absolute()): str(Path(f".{n}.0123abcd.part").absolute()) for n in MEMBERS}
    for final, draft in drafts.items():
        Path("out", Path(final).name).rename(draft)
    Path(".a.nc.0123abcd.part").replace("a.nc")
    Path(".jaxda-incomplete").write_text(json.dumps(drafts))
    assert "already hold" in analyse("--overwrite", out=".").err
    assert mean() == pytest.approx(11) and not hidden()


def test_a_second_run_is_refused_and_only_dead_drafts_are_removed():
    members = [Path(name) for name in MEMBERS]
    with ownership.owning(Outputs.of(members, Path("out"), None), members):
        Path("out/.a.nc.0123abcd.part").touch()
        Path("out/.jaxda.0123abcd.part").mkdir()
        Path("out/.other.nc.0123abcd.part").touch()
        assert "Another analysis" in refusal(analyse("--overwrite"))
        assert len(hidden()) == 4
    assert analyse().code == 0
    assert hidden() == [Path("out/.other.nc.0123abcd.part")]


@pytest.mark.parametrize(("first", "second"), [("x.01", "x.02"), ("x.nc", "x.nc4")])
def test_side_files_belong_to_one_output(first, second):
    xr.concat([xr.load_dataset(name) for name in MEMBERS], "member").to_netcdf("all.nc")
    assert analyse(files=["all.nc"], out=first).code == 0
    earlier = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert analyse(files=["all.nc"], out=second).code == 0
    assert {path: path.read_bytes() for path in earlier} == earlier
    assert extras_of(Path(first)) != extras_of(Path(second))
    # Earlier releases dropped any ending.
    extras_of(Path(first)).rename("x.jaxda")
    assert extras_of(Path(first)) == Path("x.jaxda")
    shutil.rmtree(extras_of(Path(second)))
    with pytest.raises(FileNotFoundError):
        extras_of(Path(second))
