import pytest

import grassgeo
from tests.helpers import T, unlike_speeds


@pytest.fixture(scope="session")
def basis():
    return grassgeo.fit(unlike_speeds()[0], T, run_axis=0, rank=3, segments=12, align=True)


@pytest.fixture(scope="session")
def rom(basis):
    runs, parameters = unlike_speeds()
    named = dict(zip(("height", "speed"), parameters.T))
    return grassgeo.fit_dynamics(basis, runs, T, parameters=named)
