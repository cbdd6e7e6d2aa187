"""Gives the ocean a free run of 5,600 steps. In full, the same code takes minutes."""

import importlib
from unittest import mock

mock.patch.multiple(
    importlib.import_module("jaxda.experiments.ocean"), _SNAPSHOTS=41, _TRUTHS=1
).start()
