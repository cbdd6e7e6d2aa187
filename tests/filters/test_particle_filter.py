"""The particle filter's jitter when most particles have no weight."""

import numpy as np
import pytest
from support import KEY

import jaxda as da


def test_particles_of_no_weight_add_nothing_to_the_jitter():
    near = np.random.default_rng(0).normal(size=(1000, 1))
    observation = da.Observation([0.0], da.Select([0]), da.DiagonalNoise(std=1.0))
    members = (
        da.ParticleFilter(1.0).analyse(np.r_[near, near + 1000], observation, key=KEY).ensemble
    )
    assert members.var() == pytest.approx(0.5, rel=0.15)


def test_one_surviving_particle_keeps_a_spread():
    observation = da.Observation([50.0], da.Select([0]), da.DiagonalNoise(std=0.1))
    members = np.arange(10.0)[:, None]
    assert da.ParticleFilter(1.0).analyse(members, observation, key=KEY).ensemble.std() > 1
