"""Tests run in float64, unless they ask for `float32`."""

import os

import jax
import pytest
from hypothesis import settings

# Nearly all the time of the tests is compilation, which this flag cuts to a third where XLA has
# it. Set XLA_FLAGS to anything, even nothing, to test with the usual code generator.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters"
)
jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("devices") and jax.device_count() != 4:
        pytest.skip("needs four devices: run make test-devices")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def note(event, _seconds, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)
