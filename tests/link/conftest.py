import pytest
from sionna.phy import config


@pytest.fixture(autouse=True)
def _seed_sionna():
    config.seed = 1
