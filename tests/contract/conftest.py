import pytest

from tests.contract.cases import CASES, make_frame


@pytest.fixture(scope="session")
def frame():
    return make_frame()


@pytest.fixture(scope="session", params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


@pytest.fixture(scope="session")
def res(case, frame):
    return case.fit(frame)
