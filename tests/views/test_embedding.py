import numpy as np
import pytest
from sklearn.metrics import silhouette_score

from streamseg.views.embedding import embed


def test_eight_groups_in_sixteen_dimensions_lie_apart_on_the_plane():
    random = np.random.default_rng(0)
    group = random.choice(8, 1000, p=np.arange(1, 9) / 36)
    positions = (np.eye(16)[group] + random.normal(scale=0.15, size=(1000, 16))).astype(np.float32)
    places = embed(positions)
    assert silhouette_score(places, group) > 0.5
    np.testing.assert_array_equal(places, embed(positions))


@pytest.mark.parametrize("shape", [(1, 4), (2, 1), (30, 0), (30, 3)])
def test_a_few_users_or_identical_ones_still_get_a_place(shape):
    places = embed(np.ones(shape, np.float32))
    assert places.shape == (shape[0], 2)
    assert ((places >= 0) & (places <= 1)).all()
