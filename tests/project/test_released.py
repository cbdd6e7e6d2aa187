"""A released program gives its released numbers."""

import json

import pytest
import released
from support import assert_close

RECORD = json.loads(released.RECORD.read_text())


@pytest.mark.slow_except("etkf", "enkf", "letkf", "enkf-ls")
@pytest.mark.parametrize("label", released.RUNS)
def test_a_run(label):
    assert_close(released.run(label), RECORD[f"run {label}"])


@pytest.mark.slow_except("etkf", "denkf", "letkf", "enkf-ls")
@pytest.mark.parametrize("label", released.DATASETS)
def test_an_analysis_of_a_dataset(label):
    assert_close(released.dataset(label), RECORD[f"dataset {label}"])


@pytest.mark.parametrize("label", released.OPTIONS)
def test_the_options_of_an_analysis(label):
    assert_close(released.with_options(label), RECORD[f"options {label}"])


@pytest.mark.slow_except("run", "analyse")
@pytest.mark.parametrize("command", released.COMMANDS)
def test_json_keeps_its_keys(command):
    assert set(RECORD[f"json {command}"]) <= set(released.json_keys(command))
