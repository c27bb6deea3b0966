"""SCS, Clarabel and Moreau on min x'Px/2 + q'x subject to b - Ax in a cone; CSDP on a file."""

import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse

from . import harness
from .data import LinearSdp

TOL = 1e-7


class Conic(NamedTuple):
    """Rows are equations, then scalars, then each block's entries in full, row by row."""

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    equations: int
    scalars: int
    orders: list[int]

    def packed(
        self, triangle: Callable[[int], tuple[np.ndarray, np.ndarray]]
    ) -> tuple[Any, np.ndarray]:
        """A and b with each block cut to a triangle, its off-diagonal entries times sqrt(2)."""
        start = self.equations + self.scalars
        rows, factors = [np.arange(start)], [np.ones(start)]
        for order in self.orders:
            i, j = triangle(order)
            rows.append(start + i * order + j)
            factors.append(np.where(i == j, 1, np.sqrt(2)))
            start += order**2
        kept, factor = np.concatenate(rows), np.concatenate(factors)
        return sparse.csc_matrix(
            sparse.diags(factor) @ sparse.csr_matrix(self.A)[kept]
        ), factor * self.b[kept]


def from_sdp(sdp: LinearSdp) -> Conic:
    pairs = sorted(zip(sdp.orders, sdp.blocks, strict=True), key=lambda pair: pair[0] > 1)
    stacked = sparse.csc_matrix(-sparse.vstack([block for _, block in pairs]))
    scalars = sum(abs(order) for order in sdp.orders if order <= 1)
    P, b = sparse.csc_matrix((len(sdp.c),) * 2), stacked[:, 0].toarray().ravel()
    return Conic(P, sdp.c, stacked[:, 1:], b, 0, scalars, [d for d, _ in pairs if d > 1])


def correlation_map(order: int) -> Any:
    """The isometry from packed variables to the entries of a symmetric matrix."""
    i, j = np.tril_indices(order)
    weights, columns = np.where(i == j, 0.5, np.sqrt(0.5)), np.arange(len(i))
    half = lambda rows: sparse.csr_matrix((weights, (rows, columns)), (order**2, len(i)))
    return half(i * order + j) + half(j * order + i)


def from_correlation(target: np.ndarray, weights: np.ndarray | None = None) -> Conic:
    order, squares = len(target), np.ones_like(target) if weights is None else weights**2
    entries = correlation_map(order)
    A = sparse.vstack([entries[:: order + 1], -entries])
    b = np.concatenate([np.ones(order), np.zeros(order**2)])
    return Conic(
        sparse.diags(squares[np.tril_indices(order)], format="csc"),
        -entries.T @ (squares * target).ravel(),
        A,
        b,
        order,
        0,
        [order],
    )


def scs(conic: Conic, time_limit: float) -> Callable[[], np.ndarray]:
    import scs as peer

    A, b = conic.packed(np.triu_indices)
    problem = {"A": A, "b": b, "c": conic.q, **({"P": conic.P} if conic.P.nnz else {})}
    cone = {"z": conic.equations, "l": conic.scalars, "s": conic.orders}
    options = {"eps_abs": TOL, "eps_rel": TOL, "max_iters": 10**8, "time_limit_secs": time_limit}
    return lambda: peer.SCS(problem, cone, verbose=False, **options).solve()["x"]


def clarabel(conic: Conic, time_limit: float, decompose: bool = True) -> Callable[[], np.ndarray]:
    import clarabel as peer

    A, b = conic.packed(np.tril_indices)
    cones = [peer.ZeroConeT(conic.equations), peer.NonnegativeConeT(conic.scalars)]
    cones += [peer.PSDTriangleConeT(order) for order in conic.orders]
    settings = peer.DefaultSettings()
    settings.verbose, settings.time_limit = False, time_limit
    settings.chordal_decomposition_enable = decompose
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOL
    return lambda: np.array(peer.DefaultSolver(conic.P, conic.q, A, b, cones, settings).solve().x)


def csdp(path: Path, time_limit: float) -> tuple[float, np.ndarray]:
    """The time and x of Borchers's CSDP, a program that reads the file itself.

    Its time to start and to read the file is left out, as found by a run of no iterations.
    That difference is only good to a tenth of the time left out, which is its floor.
    """
    with tempfile.TemporaryDirectory() as folder:

        def run(iterations: int) -> float:
            # Some versions read these in a fixed order, whatever their names.
            tolerances = "".join(f"{name}={TOL}\n" for name in ("axtol", "atytol", "objtol"))
            rest = f"pinftol=1e8\ndinftol=1e8\nmaxiter={iterations}\n"
            Path(folder, "param.csdp").write_text(tolerances + rest)
            command = ["csdp", str(path.resolve()), "answer"]
            call = functools.partial(subprocess.run, command, cwd=folder, capture_output=True)
            # A timeout makes Python poll, by the millisecond, so the timed calls go without.
            call(timeout=time_limit)
            return harness.timed(lambda: call().returncode)[1]

        overhead, whole = run(0), run(100)
        with open(Path(folder, "answer")) as answer:
            return max(whole - overhead, overhead / 10), np.array(answer.readline().split(), float)


def moreau_correlations(order: int, batch: int, device: str) -> Callable[[jax.Array], jax.Array]:
    """A differentiable function from a batch of targets to their nearest correlation matrices."""
    import moreau
    import moreau.jax

    conic, entries = from_correlation(np.eye(order)), jnp.asarray(correlation_map(order).toarray())
    A, b = conic.packed(np.tril_indices)
    A, P = A.tocsr(), conic.P.tocsr()
    accuracy = moreau.IPMSettings(tol_gap_abs=TOL, tol_gap_rel=TOL, tol_feas=TOL)
    settings = moreau.Settings(
        device="cpu" if device == "cpu" else "cuda", batch_size=batch, ipm_settings=accuracy
    )
    cones = moreau.Cones(num_zero_cones=order, psd_dims=[order])
    solver = moreau.jax.Solver(
        A.shape[1], A.shape[0], P.indptr, P.indices, A.indptr, A.indices, cones, settings
    )
    one = lambda q: solver.solve(jnp.asarray(P.data), jnp.asarray(A.data), q, jnp.asarray(b)).x
    return lambda targets: (
        jax.vmap(one)(-targets.reshape(batch, -1) @ entries) @ entries.T
    ).reshape(targets.shape)
