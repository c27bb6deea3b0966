"""Anderson's acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

from typing import NamedTuple

from jax import Array

from .arrays import diagonal, eps, tiny, with_row
from .backend import xp
from .linalg import cholesky, cholesky_solve

_MEMORY = 10


class Anderson(NamedTuple):
    """The last few images and residuals of the iteration, in ring buffers, and the residuals' inner
    products."""

    images: Array
    residuals: Array
    products: Array
    added: Array

    @classmethod
    def empty(cls, like: Array) -> "Anderson":
        rows = xp.zeros((_MEMORY, like.size), like.dtype)
        return cls(rows, rows, xp.zeros((_MEMORY, _MEMORY), like.dtype), xp.array(0))

    def extrapolate(self, image: Array, residual: Array) -> tuple[Array, "Anderson"]:
        """The mean of the images, under the weights that give the least mean residual."""
        slot, added = self.added % _MEMORY, self.added + 1
        images = with_row(self.images, slot, image)
        residuals = with_row(self.residuals, slot, residual)
        row = residuals @ residual
        products = with_row(with_row(self.products, slot, row).T, slot, row)
        used = xp.arange(_MEMORY) < added
        padding = xp.where(used, eps(row) ** 0.75 * diagonal(products) + tiny(row), 1)
        factor = cholesky(products * used * used[:, None] + xp.diag(padding))
        weights = cholesky_solve(factor, used[:, None].astype(row.dtype))[:, 0]
        return weights / weights.sum() @ images, Anderson(images, residuals, products, added)
