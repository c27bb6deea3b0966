import jax
import numpy as np
import pytest

from nsdp_jax._numerics.backend import stepping
from nsdp_jax._numerics.linalg import cholesky, is_positive_definite

# The last pivot fails, then the first, then one is exactly 0.
INDEFINITE = [np.diag([1.0, 1, -1]), np.diag([-1.0, 1, 1]), np.ones((3, 3)), np.nan * np.eye(3)]


@pytest.mark.parametrize("matrix", INDEFINITE)
def test_a_failed_cholesky_factor_is_nan(precision, matrix):
    """JAX says that this may change, and every test of definiteness relies on it."""
    stack = jax.numpy.asarray(np.stack([np.eye(3), matrix]))
    assert np.isnan(np.diag(jax.jit(cholesky)(stack[1]))).all()
    assert not jax.jit(is_positive_definite)(stack)
    with stepping():
        assert [is_positive_definite(m) for m in np.asarray(stack)] == [True, False]
    assert jax.vmap(is_positive_definite)(stack).tolist() == [True, False]
