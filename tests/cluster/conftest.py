import pytest

from tests.support.cluster import S3_ENVIRONMENT, Cluster, s3_server


@pytest.fixture
def cluster(real_broker, tmp_path):
    workers = Cluster(real_broker, tmp_path)
    yield workers
    workers.close()


@pytest.fixture(scope="package")
def new_s3_address():
    with s3_server() as new_address:
        yield new_address


@pytest.fixture
def s3(new_s3_address, monkeypatch):
    """The address of an empty state on a local S3 server."""
    for name, value in S3_ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    return new_s3_address()
