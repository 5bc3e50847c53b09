import jax
import jax.numpy as jnp
import pytest

import sqnjax
from tests.support import noisy_mean


@pytest.mark.parametrize(
    ("n", "offset", "confidence"), [(10, 0.02, 0.95), (10, 1.0, 0.8), (1, 0.5, 0.95)]
)
def test_it_is_unbiased_and_covers_at_its_stated_rate(n, offset, confidence, key):
    problem, x, truth = noisy_mean(n), jnp.full(n, 1 + offset), n * offset**2
    found = jax.vmap(
        lambda key: sqnjax.certify(problem, x, key=key, num_samples=300, confidence=confidence)
    )(jax.random.split(key, 4000))
    assert found.estimate.mean() == pytest.approx(
        truth, abs=4 * float(found.estimate.std()) / 4000**0.5
    )
    assert ((found.lower <= truth) & (truth <= found.upper)).mean() == pytest.approx(
        confidence, abs=0.02
    )
    assert found.sfo_calls[0] == 256


def test_bad_arguments_are_explained(key):
    with pytest.raises(ValueError, match="128 or more"):
        sqnjax.certify(noisy_mean(), jnp.ones(3), key=key, num_samples=10)
    with pytest.raises(ValueError, match="confidence is 95"):
        sqnjax.certify(noisy_mean(), jnp.ones(3), key=key, num_samples=128, confidence=95)
