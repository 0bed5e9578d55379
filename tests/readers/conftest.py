import logging

import pytest

from eisdl.readers import read
from tests.readers.samples import Cell


@pytest.fixture(scope="session")
def cell():
    return Cell()


@pytest.fixture
def batch(cell):
    return cell.batch


@pytest.fixture
def put(tmp_path):
    def write(content, name="a.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def load(put, caplog):
    caplog.set_level(logging.WARNING, logger="eisdl")
    return lambda content, **options: read(put(content), **options)
