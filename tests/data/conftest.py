import pytest

from vaxopt.data.table import TableOptions, load_table


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file and give its path."""

    def save(content, name="t.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def table_of(saved):
    return lambda content, **options: load_table(saved(content), TableOptions(**options))
