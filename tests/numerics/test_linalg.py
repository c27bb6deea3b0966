import jax
import numpy as np
import pytest

from nsdp_jax._numerics.backend import stepping
from nsdp_jax._numerics.linalg import cholesky, eigh, inverse_of_factor, is_positive_definite
from nsdp_jax._numerics.threads import blas_threads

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


def test_compiled_eigenvalues_of_order_2_agree_with_lapack(precision):
    drawn = np.random.default_rng(0).normal(size=(20, 2, 2))
    special = [np.zeros((2, 2)), np.eye(2), np.diag([2, 1]), np.ones((2, 2)), np.diag([1, 1e-20])]
    stack = np.concatenate([drawn + drawn.mT, special])
    values, vectors = map(np.asarray, jax.jit(eigh)(jax.numpy.asarray(stack)))
    atol = 30 * np.finfo(values.dtype).eps
    np.testing.assert_allclose(values, np.linalg.eigvalsh(stack), atol=atol)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, stack, atol=atol)
    np.testing.assert_allclose(vectors @ vectors.mT, 0 * stack + np.eye(2), atol=atol)


@pytest.mark.parametrize("largest", [0, 10**6], ids=["one thread", "any threads"])
@pytest.mark.parametrize("shape", [(5, 5), (70, 70), (1, 70, 70), (2, 70, 70)])
def test_a_stepped_factor_and_its_inverse(shape, largest):
    root = np.random.default_rng(0).normal(size=shape)
    matrix = root @ root.mT + np.eye(shape[-1])
    with stepping(), blas_threads(largest):
        inverse = inverse_of_factor(cholesky(matrix))
    np.testing.assert_allclose(inverse @ inverse.mT, np.linalg.inv(matrix), atol=1e-12)
