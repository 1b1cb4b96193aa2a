"""The allocator's settings are changed only in Dask's workers, and are put back."""

import ctypes
import os
import platform
from unittest.mock import Mock

import pytest

from statsmodels_panelte.partitions.allocator import reusing_memory


@pytest.fixture
def settings(monkeypatch):
    """Stand in for glibc, and record the latest value of each option of mallopt."""
    latest = {}
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.36"))
    monkeypatch.setattr(ctypes, "CDLL", lambda _: Mock(mallopt=latest.__setitem__))
    monkeypatch.setattr(os, "environ", {})
    return latest


def test_the_last_thread_to_finish_restores_the_workers_settings(settings):
    os.environ["MALLOC_TRIM_THRESHOLD_"] = "65536"
    with reusing_memory():
        with reusing_memory():
            pass
        assert min(settings.values()) > 16e6
    assert settings == {-1: 65536, -3: 131072}


@pytest.mark.parametrize(
    "environment",
    [
        {},
        {"MALLOC_TRIM_THRESHOLD_": "20000000000"},
        {"MALLOC_TRIM_THRESHOLD_": "65536", "MALLOC_MMAP_MAX_": "0"},
    ],
)
def test_other_processes_are_left_alone(settings, environment):
    os.environ.update(environment)
    with reusing_memory():
        assert not settings
