from functools import cache

import pytest

from tests.contract.cases import CASES, make_frame


@cache
def shared_frame(adoption):
    return make_frame(adoption=adoption)


@pytest.fixture
def frame(request):
    """Return the panel that suits the test's case, if it has one."""
    has_case = "case" in request.fixturenames
    return shared_frame(has_case and request.getfixturevalue("case").adoption)


@pytest.fixture(scope="session", params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


@pytest.fixture(scope="session")
def res(case):
    return case.fit(shared_frame(case.adoption))
