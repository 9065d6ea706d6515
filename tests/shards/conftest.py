import numpy as np
import pytest


def word_counts(samples=300, features=40, topics=4, seed=0):
    """Mostly zeros, with a row and a column that are nothing else."""
    random = np.random.default_rng(seed)
    atoms = random.dirichlet(np.full(features, 0.1), topics)
    counts = random.poisson(20 * random.dirichlet(np.full(topics, 0.3), samples) @ atoms).astype(float)
    counts[7], counts[:, 3] = 0, 0
    return counts


@pytest.fixture(scope="session")
def counts():
    return word_counts()
