"""Flags, TOML files and keywords are three spellings of one declaration."""

import dataclasses
import math
from pathlib import Path

import jax
import pytest
from commands import MEMBERS, analyse, globe, jaxda, refusal, table, write

import jaxda as da
from jaxda.cli import app
from jaxda.cli.config import expand
from jaxda.cli.declared_flags import flags_for
from jaxda.foundation.declarations import Group, declarations, setting
from jaxda.foundation.text_forms import Repeated
from jaxda.io import Options, save_filter

# Each case is flags, the same in TOML, and the same as Python values.
SPELLINGS = [
    (
        "--radius 800 --vertical-radius 2 --stride 2 --type-radius sst=300 --taper gaussian "
        "--target shifted+correlation --shift 1,2 --mixture 0.6,0.4 --correlation-radius 90 "
        "--shrinkage 0.8 --rtps 0.5 --seed 7 --precision float32 --likelihood",
        "radius = 800\nvertical-radius = 2\nstride = 2\ntype_radius = {sst = 300}\n"
        "taper = 'gaussian'\ntarget = 'shifted+correlation'\nshift = [1, 2]\n"
        "mixture = '0.6,0.4'\ncorrelation_radius = 90\nshrinkage = 0.8\nrtps = 0.5\nseed = 7\n"
        "precision = 'float32'\nlikelihood = true",
        {
            "radius": 800, "vertical_radius": 2, "stride": 2, "type_radius": {"sst": 300},
            "taper": "gaussian", "target": "shifted+correlation", "shift": (1, 2),
            "mixture": [0.6, 0.4], "correlation_radius": 90, "shrinkage": 0.8, "rtps": 0.5,
            "seed": 7, "precision": "float32", "likelihood": True,
        },
    ),
    (
        "--variables a,b --grid g.nc --mask wet --land-value -9 --attribute a:units=1 "
        "--attribute a:scale=2 --bounds a=0: --bounds b=-1:1 --position -10,20 --std a=0.5 "
        "--no-guard qc --no-guard fill --superob --inflation 1.1 --earlier",
        "variables = ['a', 'b']\ngrid = 'g.nc'\nmask = 'wet'\nland_value = -9\n"
        "attribute = {a = {units = '1', scale = 2}}\nbounds = {a = '0:', b = [-1, 1]}\n"
        "position = [-10, 20]\nstd = ['a=0.5']\nno_guard = ['qc', 'fill']\nsuperob = true\n"
        "inflation = 1.1\nearlier = true\nadaptive_inflation = false\nincrements = false",
        {
            "variables": ["a", "b"], "grid": [Path("g.nc")], "mask": "wet", "land_value": -9,
            "attributes": {"a": {"units": "1", "scale": 2}}, "position": (-10, 20),
            "bounds": {"a": (0, None), "b": (-1, 1)}, "std": {"a": 0.5}, "superob": True,
            "no_guard": ["qc", "fill"], "inflation": 1.1, "earlier": True,
        },
    ),
    (
        "--filter letkf --no-rotate --cross-validate --radii 100,200 --adaptive-inflation day1 "
        "--earlier day1 --inflation 1.1 --inflation a=1.2 --position buoy=1,2",
        "filter = 'letkf'\nno-rotate = true\ncross_validate = true\nradii = [100, 200]\n"
        "adaptive_inflation = 'day1'\nearlier = 'day1'\ninflation = [1.1, 'a=1.2']\n"
        "position = {buoy = [1, 2]}",
        {
            "filter": da.FilterSettings("letkf", inflation=1.1), "rotate": False,
            "cross_validate": True, "radii": (100, 200), "adaptive_inflation": Path("day1"),
            "earlier": "day1", "inflation": {"a": 1.2}, "position": {"buoy": (1, 2)},
        },
    ),
]  # fmt: skip


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def parsed(*words, command="analyse"):
    arguments = expand(app, [command, "--observations", "table.csv", *words])
    return app.parse_args(arguments, print_error=False, exit_on_error=False)[1]


def options_of_flags(*words):
    return Options.of(**parsed(*words).kwargs["flags"].given())


@pytest.mark.parametrize(("flags", "toml", "keywords"), SPELLINGS, ids=range(len(SPELLINGS)))
def test_flags_toml_and_keywords_give_equal_options(flags, toml, keywords):
    Path("run.toml").write_text(toml)
    expected = Options.of(**keywords)
    assert options_of_flags(*flags.split()) == expected
    assert options_of_flags("--config", "run.toml") == expected
    assert Options.of(config="run.toml") == expected


def test_keywords_reach_their_places():
    options = Options.of(
        radius="800", shift="1,2", target="online", variables="a, b", attribute="a:units=K", seed=3
    )
    assert options.filter == da.FilterSettings("enkf-ls", target="online", shift=(1.0, 2.0))
    assert (options.radius, options.variables) == (800.0, ["a", "b"])
    assert options.attributes == {"a": {"units": "K"}}
    assert options.key == jax.random.key(3)
    assert Options.of().filter == da.FilterSettings("enkf-fs")


def test_every_flag_of_analyse_is_a_keyword():
    parameters = app["analyse"].assemble_argument_collection(
        default_parameter=app.default_parameter
    )
    flags = {item.names[0] for item in parameters if not item.children}
    names = {flag[2:].replace("-", "_") for flag in flags if flag.startswith("--")}
    assert {"cross_validate", "attribute", "no_guard", "lag"} < names
    # These are the arguments of `analyse_files` itself, and the command's way of printing.
    names -= {"observations", "out", "diagnostics", "overwrite", "json"}
    assert Options.of(**dict.fromkeys(names)) == Options.of()


def test_what_is_given_directly_wins_over_the_file():
    Path("run.toml").write_text(
        "likelihood = true\nradius = 5\nseed = 1\nstd = {a = 1}\nensemble = ['x.nc', 'y.nc']"
    )
    options = options_of_flags("--no-likelihood", "--config=run.toml", "--std", "b=2")
    assert (options.likelihood, options.radius, options.std) == (False, 5, {"b": 2})
    key = jax.random.key(9)
    options = Options.of(config="run.toml", radius=None, likelihood=False, key=key)
    assert (options.likelihood, options.radius, options.key) == (False, 5, key)
    assert parsed("--config", "run.toml").args == (Path("x.nc"), Path("y.nc"))
    assert parsed("--config", "run.toml", "a.nc").args == (Path("a.nc"),)


def test_inspect_takes_only_its_own_entries_from_the_file():
    Path("run.toml").write_text("filter = 'enoi'\nout = 'next'\nwindow = '6h'")
    flags = parsed("--config", "run.toml", command="inspect").kwargs["flags"]
    assert flags.given() == {"window": "6h", "config": Path("run.toml")}


def test_a_stored_filter_is_changed_by_keywords_and_keeps_its_radius():
    save_filter("mine.json", da.FilterSettings("enkf-ls", radius=300.0, estimator="oas"))
    options = Options.of(filter=Path("mine.json"), shrinkage=0.5, cross_validate=True)
    assert options.filter == da.FilterSettings("enkf-ls", radius=300.0, shrinkage=0.5)
    assert options.radius is None
    assert Options.of(cross_validate=True).radius == math.inf


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shrinkge": 0.5}, "no keyword 'shrinkge'. Did you mean 'shrinkage'"),
        ({"filter": da.ETKF(), "rtps": 0.5}, "ready filter.*rtps"),
        ({"seed": 1, "key": 1}, "seed or a key"),
        ({"seed": -1}, "from 0 to"),
        ({"attribute": "a:b=1", "attributes": {}}, "not both"),
        ({"bounds": ["a=0:", "b=0"]}, "--bounds takes NAME=LOW:HIGH.*'b=0'"),
        ({"std": "0.5"}, "--std takes VARIABLE=X"),
        ({"radii": "100,-1"}, "radius must be above 0"),
        ({"config": "bad.toml"}, r"In bad.toml: --radius takes a number, not \['1', '2'\]"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    Path("bad.toml").write_text("radius = [1, 2]")
    with pytest.raises((TypeError, ValueError), match=message):
        Options.of(**keywords)


def test_help_is_grouped_and_hides_what_files_cannot_use():
    text = jaxda("analyse", "--help").out
    shown_groups = [group for group in Group if group is not Group.MODEL_METHODS]
    places = [text.index(f"─ {group.value} ─") for group in shown_groups]
    assert places == sorted(places)
    for flag in "--lag", "--iterations", "--jitter", "--resample-below", "--reach", "--spacing":
        assert flag not in text
        assert "cannot analyse files" in refusal(analyse("table.csv", flag, 2))
    assert "--lag" in jaxda("run", "--help").out


def test_a_new_setting_is_one_declaration():
    @dataclasses.dataclass(frozen=True)
    class Settings:
        depths: tuple = setting("Help.", Group.GRID, Repeated(float, "a depth"), spelling="depth")

    flags = flags_for(declarations(Settings))
    assert flags(depth=["1", "2.5"]).given() == {"depths": (1.0, 2.5)}
    with pytest.raises(ValueError, match="--depth takes a depth, not 'deep'"):
        flags(depth=["1", "deep"]).given()


def test_the_summary_records_the_seed_the_config_and_the_observations():
    write(globe(), "sst")
    observations = table("sst", lat=0.0, lon=0.0, value=281.0, std=1.0)
    settings = analyse(observations, "--json").json["settings"]
    assert (settings["seed"], settings["config"]) == (0, None)
    assert settings["observations"] == [observations]
    assert "inflation" in refusal(analyse(observations, "--inflation", 0))
    assert "Give --out" in refusal(jaxda("analyse", *MEMBERS, "--observations", observations))
