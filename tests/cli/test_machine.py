"""What a command takes of the machine: room for kernels, and a GPU's memory."""

import os

import pytest

from jaxda.cli.kernel_cache import cache_limit, trim_kernels
from jaxda.files.workers import worker_environment


def test_the_kernels_unused_longest_are_deleted(tmp_path, monkeypatch):
    for name, last_use in {"old-cache": 1, "new-cache": 3, "used-cache": 9, "notes": 0}.items():
        (tmp_path / name).write_bytes(bytes(1000))
        os.utime(tmp_path / name, (last_use, 0))
    monkeypatch.setenv("JAXDA_CACHE_MB", "0.0025")
    trim_kernels(tmp_path, cache_limit())
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "used-cache", "notes"}
    monkeypatch.setenv("JAXDA_CACHE_MB", "lots")
    with pytest.raises(ValueError, match="JAXDA_CACHE_MB"):
        cache_limit()


def test_workers_reserve_no_gpu_memory_unless_asked(monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.delenv(name, raising=False)
    assert worker_environment(2)[name] == "false"
    monkeypatch.setenv(name, "true")
    assert worker_environment(2)[name] == "true"
