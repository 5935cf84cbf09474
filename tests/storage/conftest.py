from tests.cluster.conftest import new_s3_address, s3

__all__ = ["new_s3_address", "s3"]
