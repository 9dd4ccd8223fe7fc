import pytest

from tests.stream.support import Site


@pytest.fixture
def site(kafka, topic_prefix):
    """With one partition, which all feeds share."""
    with Site(kafka, topic_prefix) as site:
        yield site


@pytest.fixture
def wide_site(kafka, topic_prefix):
    with Site(kafka, topic_prefix, partitions=2) as site:
        yield site
