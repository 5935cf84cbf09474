import numpy as np
import pytest
from scipy.special import softmax

from streamseg.model.fitting.blocks import Blocks
from streamseg.model.fitting.latent import Classes, latent_classes
from tests.support.model import cells_of


def test_one_class_gets_the_mode_of_the_papers_beta_prior():
    shares, rates = latent_classes(cells_of(np.array([[[1, 2]], [[0, 5]]])), 1, 1)
    assert shares == pytest.approx([1])
    assert rates[0, 0] == pytest.approx([(1 + 1) / 10, (7 + 1) / 10])


def test_shares_get_the_mode_of_the_papers_dirichlet_prior():
    shares, _ = latent_classes(cells_of(np.array([[[50, 0]]] * 3 + [[[0, 50]]])), 1, 2)
    assert sorted(shares) == pytest.approx([1.5 / 5, 3.5 / 5])


def test_planted_rates_and_shares_are_recovered():
    random = np.random.default_rng(0)
    planted = np.array([[[0.7, 0.2, 0.1], [0.2, 0.2, 0.6]], [[0.1, 0.3, 0.6], [0.5, 0.4, 0.1]]])
    counts = random.multinomial(5, planted[(random.random(4000) < 0.7).astype(int)])

    shares, rates = latent_classes(cells_of(counts), 2, 2, restarts=3)

    assert np.sort(shares) == pytest.approx([0.3, 0.7], abs=0.02)
    assert rates[np.argsort(shares)] == pytest.approx(planted, abs=0.02)


def test_posterior_is_bayes_rule_even_where_likelihoods_underflow():
    counts = np.array([[[2, 1]], [[4000, 6000]]])
    prior, table = np.log([0.25, 0.75]), np.log([[[0.41, 0.39], [0.59, 0.61]]])
    posterior, _ = Classes(prior, table).posterior(Blocks.of(cells_of(counts), 1))
    assert np.allclose(posterior, softmax(prior + counts[:, 0] @ table[0], axis=1))
