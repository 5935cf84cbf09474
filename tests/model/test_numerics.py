"""Each small routine against a library, or against a dense version too simple to be wrong."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.stats import gaussian_kde
from sklearn.cluster import KMeans

from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.factorize import _expect, _maximize, noise_edge, principal_components
from streamseg.model.fitting.kmeans import kmeans, lloyd
from streamseg.model.fitting.matching import best_assignment, inherit_ids, issue_ids
from streamseg.model.fitting.segment_count import clear_peaks
from streamseg.model.fitting.summary import grid_for, smoothed_counts
from streamseg.model.online.points import gap
from tests.support.model import cells_of, cloud_of


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_sparse_products_equal_dense_ones(random):
    counts = random.poisson(0.4, (30, 7, 3))
    blocks = Blocks.of(cells_of(counts), 7)
    table, weights = random.normal(size=(7, 3, 4)), random.normal(size=(30, 2))
    keep = random.random(30) < 0.5

    assert np.allclose(blocks.times(table), np.einsum("ubl,bln->un", counts, table))
    assert np.allclose(blocks.totals(weights), np.einsum("ubl,un->bln", counts, weights))
    assert np.array_equal(blocks.select(keep).times(table), blocks.times(table)[keep])
    assert np.array_equal(blocks.head(9).times(table), blocks.times(table)[:9])


def test_principal_components_equal_a_dense_decomposition_and_only_real_ones_pass_the_edge(random):
    dense = random.normal(size=(2000, 40)) + random.normal(size=(2000, 2)) @ (
        0.5 * random.normal(size=(2, 40))
    )
    blocks = Blocks.of(cells_of(np.ones((2000, 40, 1))), 40).holding(dense.reshape(-1, 1))

    values, directions = principal_components(blocks, np.full(40, 2000.0), 4, random)

    exact_values, exact = np.linalg.eigh(dense.T @ dense / 2000)
    assert values[:2] == pytest.approx(exact_values[:-3:-1])
    assert np.abs(directions[:, 0, 0] @ exact[:, -1]) * 2000**0.5 == pytest.approx(1)
    assert list(values > noise_edge(2000, 40)) == [True, True, False, False]


def test_an_em_step_of_the_factorization_equals_its_equations_in_plain_numpy(random):
    users, categories, width, rank = 40, 5, 2, 3
    seen = random.random((users, categories)) < 0.6
    z = random.normal(size=(users, categories, width))
    precision, weight = seen * random.uniform(1, 9, seen.shape), random.uniform(0.2, 1, users)
    loadings = random.normal(size=(categories, width, rank + 1))
    second = loadings.transpose(0, 2, 1) @ loadings + 0.1 * np.eye(rank + 1)
    spread, share = np.cov(random.normal(size=(rank + 1, 9))), random.dirichlet([1] * categories)
    cells = Blocks.of(cells_of(seen[:, :, None]), categories).holding(z[seen])

    moments = _expect(cells, precision[seen], weight, loadings, second)
    found = _maximize(moments, spread, share)

    xx, zx = np.zeros(second.shape), np.zeros(loadings.shape)
    for p, own, w in zip(precision, z, weight, strict=True):
        gram = np.einsum("b,bij->ij", p, second)
        covariance = np.linalg.inv(np.eye(rank) + gram[:-1, :-1])
        pull = np.einsum("b,bd,bdi->i", p, own, loadings)[:-1] - gram[:-1, -1]
        x = np.append(covariance @ pull, 1)
        xx += w * p[:, None, None] * (np.pad(covariance, (0, 1)) + np.outer(x, x))
        zx += w * np.einsum("b,bd,i->bdi", p, own, x)
    uncertainty = np.linalg.inv(np.linalg.inv(spread) + xx)
    common = (zx @ uncertainty).sum(axis=0) @ np.linalg.inv((xx @ uncertainty).sum(axis=0))
    offset = (zx - common @ xx) @ uncertainty
    new = common + offset
    assert np.allclose(moments.xx, xx)
    assert np.allclose(moments.zx, zx)
    assert np.allclose(found[0], new)
    assert np.allclose(found[1], new.transpose(0, 2, 1) @ new + width * uncertainty)
    scatter = offset.transpose(0, 2, 1) @ offset / width + uncertainty
    assert np.allclose(found[2], np.average(scatter, axis=0, weights=share))


def test_under_the_plain_metric_lloyd_agrees_with_scikit_learn(random):
    positions = random.normal(size=(600, 3)) + 2 * random.integers(2, size=(600, 3))
    expected = KMeans(5, init=positions[:5], tol=0).fit(positions)

    found = lloyd(cloud_of(positions), positions[:5])

    assert np.array_equal(found.cluster, expected.labels_)
    assert np.allclose(found.centroids, expected.cluster_centers_)
    assert found.inertia == pytest.approx(expected.inertia_)


def test_restarts_reach_scikit_learns_inertia(random):
    positions = random.normal(size=(1500, 2)) + 5 * random.integers(3, size=(1500, 2))
    best = KMeans(9, n_init=10, random_state=0).fit(positions).inertia_
    assert kmeans(cloud_of(positions), 9, random).inertia <= 1.001 * best


def test_with_metrics_distances_and_centroids_equal_their_formulas(random):
    positions, roots = random.normal(size=(50, 4)), random.normal(size=(50, 4, 6))
    metrics = roots @ roots.transpose(0, 2, 1)
    cloud = cloud_of(positions, metrics)

    found = lloyd(cloud, positions[:1])

    centroid = np.linalg.solve(metrics.sum(axis=0), np.einsum("pij,pj->i", metrics, positions))
    offsets, step = positions - centroid, positions[1] - positions[2]
    assert np.allclose(cloud.positions, positions)
    assert np.allclose(found.centroids, centroid)
    assert np.allclose(found.distance, np.einsum("pi,pij,pj->p", offsets, metrics, offsets))
    assert gap(cloud.points[0], positions, 1, 2) == pytest.approx(step @ metrics[0] @ step)


def test_more_clusters_than_distinct_points_leaves_the_rest_empty(random):
    found = kmeans(cloud_of(np.array([[0.1], [0.7]] * 10)), 4, random)
    assert sorted(found.centroids[:, 0]) == pytest.approx([0.1, 0.7, np.inf, np.inf])


def test_a_poor_start_is_dropped_and_a_good_one_is_kept(random):
    cloud = cloud_of(np.tile([0.0, 10, 20], 100)[:, None] + random.normal(size=(300, 1)))
    poor = kmeans(cloud, 3, random, start=np.array([[-1.0], [1], [15]]))
    good = kmeans(cloud, 3, random, start=np.array([[20.0], [0], [10]]))
    assert sorted(poor.centroids[:, 0]) == pytest.approx([0, 10, 20], abs=0.3)
    assert good.centroids[:, 0] == pytest.approx([20, 0, 10], abs=0.3)


def test_density_agrees_with_scipy(random):
    values = np.concatenate([random.normal(0, 1, 700), random.normal(5, 0.5, 300)])
    grid = grid_for(values, 0.4)
    density = smoothed_counts(values, grid, 0.4) / (1000 * 0.4 * np.sqrt(2 * np.pi))
    assert density == pytest.approx(gaussian_kde(values, 0.4 / values.std(ddof=1))(grid), abs=1e-3)


@pytest.mark.parametrize(
    ("centres", "peaks"), [([0], 1), ([0, 1.5], 1), ([0, 6], 2), ([0, 6, 12, 18], 4)]
)
def test_only_clear_peaks_count(random, centres, peaks):
    values = random.normal(random.choice(centres, 3000))
    assert clear_peaks(np.append(values, [-9, -9.1]), 0.2) == peaks


@pytest.mark.parametrize("size", [1, 2, 5, 12, 40])
def test_assignment_is_as_good_as_scipys(random, size):
    for _ in range(20):
        gain = random.integers(6, size=(size, size)).astype(float)
        columns = best_assignment(gain)
        assert sorted(columns) == list(range(size))
        assert gain[range(size), columns].sum() == gain[linear_sum_assignment(gain, True)].sum()


def test_ids_follow_the_users_and_a_new_segment_gets_one_that_was_never_used():
    cluster = np.array([0, 0, 0, 1, 1, 2, 2, 2])
    held = np.array([4, 4, 4, 4, -1, 1, 1, 1], np.int16)
    ids, next_id = issue_ids(inherit_ids(cluster, 3, held, np.array([1, 4])), 6)
    assert (ids.tolist(), next_id) == ([4, 6, 1], 7)
