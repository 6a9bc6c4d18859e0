"""Tests run in float64 under strict promotion rules, unless they ask for `float32`."""

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
