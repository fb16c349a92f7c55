"""A few entries of a sparse matrix's inverse, in about the time of its factorisation.

With W = (L U)⁻¹, both U W = L⁻¹ and W L = U⁻¹ are triangular. So each entry of W follows from
entries further down and to the right (Takahashi, Fagan and Chen 1973):

    W[i, j] = (δ[i, j] - Σ U[i, k] W[k, j]) / U[i, i], over k > i, where i <= j
    W[i, j] = -Σ W[i, k] L[k, j], over k > j, where i > j
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from cosim.model.arrays import Complexes, Ints, Sparse


def inverse_entries(factors: SuperLU, rows: Ints, columns: Ints) -> Complexes:
    wanted = list(zip(factors.perm_c[rows].tolist(), factors.perm_r[columns].tolist(), strict=True))
    right = _by_line(sparse.triu(factors.U, 1, "csr"))
    below = _by_line(sparse.tril(factors.L, -1, "csc"))
    pivots = factors.U.diagonal().tolist()
    size = len(pivots)
    # By their smaller index: the entries on or right of the diagonal, and those below it.
    in_row, in_column = ([set[int]() for _ in range(size)] for _ in range(2))

    def need(i: int, j: int) -> None:
        in_row[i].add(j) if i <= j else in_column[j].add(i)

    for i, j in wanted:
        need(i, j)
    for n in range(size):
        for j in in_row[n]:
            for k, _ in right[n]:
                need(k, j)
        for i in in_column[n]:
            for k, _ in below[n]:
                need(i, k)

    found: dict[tuple[int, int], complex] = {}
    for n in reversed(range(size)):
        for i in in_column[n]:
            found[i, n] = -sum([found[i, k] * factor for k, factor in below[n]])
        for j in in_row[n]:
            later = sum([factor * found[k, j] for k, factor in right[n]])
            found[n, j] = ((j == n) - later) / pivots[n]
    return np.array([found[entry] for entry in wanted], complex)


def _by_line(matrix: Sparse) -> list[list[tuple[int, complex]]]:
    """The entries of each row of a CSR matrix, or of each column of a CSC one."""
    entries = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [entries[start:stop] for start, stop in pairwise(matrix.indptr.tolist())]
