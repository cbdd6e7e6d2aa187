"""`jaxda run`, `compare`, `tune` and `plot`, as a user calls them."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxda as da
from jaxda.cli import main
from jaxda.io import load_filter, load_run

OWN = """
import jax
import jax.numpy as jnp
import jaxda as da
from jaxda.experiments import Experiment, twin

print("loading")

def model(state, t0, t1):
    return jnp.roll(state, 1)

def problem(model, settings, key):
    members = jax.random.normal(key, (settings.members + 1, 6))
    noise, times = da.DiagonalNoise(std=0.1), jnp.arange(1, settings.cycles + 1) ** 1.5
    return twin(model, members[0], members[1:], da.Select([0, 3]), noise, times=times, key=key)

experiment = Experiment(
    model=model, problem=problem, name="$a^$ [b]", defaults={"cycles": 12}, burn_in=3
)
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def jaxda(capsys):
    def call(command, status=0):
        assert main([*command.split(), "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return call


def test_run_stores_what_it_prints(jaxda):
    printed = jaxda("run lorenz96 --filter enkf --cycles 600 --seed 3 --out run.nc")
    assert printed["status"] == "ok" and printed["seconds"] > 0 and printed["compile_seconds"] > 0
    assert (
        printed["settings"].items()
        >= {"filter": "enkf", "members": 40, "inflation": 1.06, "seed": 3}.items()
    )
    stored = xr.load_dataset("run.nc")
    errors = (stored.analysis_mean - stored.truth).values
    assert printed["rmse"] == pytest.approx(np.sqrt((errors**2).mean(1))[400:].mean())
    assert printed["error_norm"] == pytest.approx(np.sqrt((errors**2).sum(1).mean()))
    assert json.loads(stored.settings) == printed["settings"]
    assert (stored.format_version, stored.jaxda_version) == (1, da.__version__)
    assert main(["plot", "run.nc"]) == 0
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_shorter_run_goes_on_to_the_numbers_of_a_whole_one(jaxda, capsys):
    common = "run qg33 --filter enkf-fs --members 5 --precision float32 --stepper spectral"
    whole = jaxda(f"{common} --cycles 5 --out whole.nc")
    jaxda(f"{common} --cycles 3 --out parts.nc")
    assert jaxda("run qg33 --cycles 5 --out parts.nc --resume")["rmse"] == whole["rmse"]
    xr.testing.assert_equal(xr.load_dataset("parts.nc"), xr.load_dataset("whole.nc"))
    assert xr.load_dataset("parts.nc").ensemble.dtype == np.float32
    assert jaxda("run qg33 --out parts.nc --resume")["rmse"] == whole["rmse"]
    for flags, cause in ("--resume --seed 1", "has seed 0"), ("", "exists already"):
        assert main(f"run qg33 --out parts.nc {flags}".split()) == 2
        assert cause in capsys.readouterr().err
    assert main(["plot", "parts.nc", "--out", "fields.svg"]) == 0


@pytest.mark.slow
def test_a_killed_run_resumes():
    command = [
        sys.executable,
        "-m",
        "jaxda",
        "run",
        "lorenz96",
        "--filter",
        "enkf",
        "--cycles",
        "4000",
    ]
    process = subprocess.Popen([*command, "--out", "killed.nc"])
    while not Path("killed.nc").exists() and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert 0 < load_run("killed.nc").cycles_done < 4000
    for flags in ["--out", "killed.nc", "--resume"], ["--out", "whole.nc"]:
        subprocess.run([*command, *flags], check=True)
    xr.testing.assert_equal(xr.load_dataset("killed.nc"), xr.load_dataset("whole.nc"))


def test_a_run_that_blows_up_names_the_cycle(jaxda):
    printed = jaxda("run lorenz96 --filter denkf --inflation 50 --cycles 40 --out run.nc", status=1)
    assert printed["rmse"] is None
    assert printed["status"].startswith(f"in cycle {load_run('run.nc').cycles_done}, ")
    assert main(["plot", "run.nc"]) == 0


@pytest.mark.slow
def test_compare_reports_the_mean_and_its_standard_error(jaxda):
    printed = jaxda("compare lorenz63 --filters etkf,enkf-fs --synthetic 4 --seeds 4 --cycles 20")
    each = [
        jaxda(f"run lorenz63 --filter etkf --cycles 20 --seed {seed}")["rmse"] for seed in range(4)
    ]
    assert printed["filters"]["etkf"]["rmse"] == pytest.approx(np.mean(each))
    assert printed["filters"]["etkf"]["rmse_standard_error"] == pytest.approx(
        np.std(each, ddof=1) / 2
    )
    assert printed["filters"]["enkf-fs"]["settings"]["synthetic"] == 4
    assert Path(printed["plot"]).exists()


@pytest.mark.slow
def test_tuning_from_a_bad_start_and_using_the_result(jaxda):
    tuned = jaxda(
        "tune lorenz96 --filter enkf-ls --members 7 --radius 1 --inflation 1.2 --out tuned.json"
    )
    assert tuned["rmse"] <= 0.23 < 0.4 < tuned["rmse_before"]
    assert load_filter("tuned.json").radius == tuned["settings"]["radius"] > 3
    assert jaxda("run lorenz96 --filter tuned.json --seed 1")["rmse"] == tuned["rmse"]


@pytest.mark.slow
def test_tuned_terms_are_stored(jaxda):
    jaxda(
        "tune lorenz96 --filter hybrid --radius 3 --term ensemble:1 --term correlation:0.01:2 "
        "--cycles 8 --steps 2 --window 4 --out tuned.json"
    )
    ensemble, correlation = load_filter("tuned.json").terms
    assert ensemble.amplitude != 1
    assert correlation.amplitude != 0.01
    assert correlation.radius != 2


@pytest.mark.parametrize("name", ["own.py", "own.py:experiment", "own:experiment"])
def test_an_experiment_of_ones_own(jaxda, name):
    Path("own.py").write_text(OWN)
    assert jaxda(f"run {name}")["rmse"] < 0.15


def test_a_users_name_stays_text(capsys):
    Path("own.py").write_text(OWN)
    assert main(["compare", "own.py", "--seeds", "2", "--filters", "etkf"]) == 0
    assert "$a^$ [b]: mean ± standard error of 2 seeds" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("run qg34", "Unknown experiment 'qg34'"),
        ("run qg33 --filter kalman", "Unknown filter 'kalman'"),
        ("run qg33 --members 1", "at least 2"),
        ("run qg33 --members many", "--members"),
        ("run qg33 --members 99999999", "GB of memory"),
        ("run qg33 --cycles 0", "at least 1"),
        ("run qg33 --seed -1", "at least 0"),
        ("run qg33 --observed 1.5", "at most 1"),
        ("run qg33 --background-error nan", "above 0"),
        ("run qg33 --inflation 0", "above 0"),
        ("run lorenz63 --filter enkf-fs --shrinkage 2", "between 0 and 1"),
        ("run lorenz63 --filter enkf-fs --synthetic -1", "at least 0"),
        ("run lorenz63 --filter letkf --radius -1", "above 0"),
        ("run qg33 --filter etkf --radius 3", "no radius setting"),
        ("run qg33 --precision float16", "float16"),
        ("run lorenz96 --stepper spectral", "no stepper setting"),
        ("run qg33 --resume", "needs --out"),
        ("run qg33 --colour red", "--colour"),
        ("run", "EXPERIMENT"),
        ("fly", "fly"),
        ("run missing.py", "no file missing.py"),
        ("run missing:experiment", "cannot be imported"),
        ("run own.py:other", "defines no 'other'"),
        ("run own.py --filter letkf --radius 2", "needs coordinates"),
        ("run broken.py", "broken.py, line 10: NameError"),
        ("run qg33 --filter own.py", "own.py is not valid JSON"),
        ("compare qg33 --seeds 0", "at least 1"),
        ("compare qg33 --filters etkf --shrinkage 0.5", "None of etkf"),
        ("tune lorenz63 --leaves colour", "Unknown leaf"),
        ("plot own.py", "own.py cannot be read"),
        ("analyse --observations own.py --out a.nc", "at least one ensemble file"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, cause, capsys):
    Path("own.py").write_text(OWN.replace('print("loading")', ""))
    Path("broken.py").write_text(OWN.replace('print("loading")', "").replace("jnp.roll", "roll"))
    assert main(command.split()) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert len(printed.err.splitlines()) == 1 and cause in printed.err
