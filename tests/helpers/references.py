"""The paper's algorithms, transcribed line by line: slow, dense and obvious."""

import math

import numpy as np


def algorithm_1(alpha, d, N, n, H1, H2):
    if n < 14 * alpha * d * math.log(N):
        return (H1 + H2) / 2
    T = math.floor(math.log2(d)) - 1

    def members(marginal, t):
        if t == T + 1:
            return [i for i, p in enumerate(marginal) if p <= 2.0 ** -(T + 1)]
        return [i for i, p in enumerate(marginal) if 2.0 ** -(t + 1) < p <= 2.0**-t]

    P = np.zeros(H2.shape)
    for t in range(T + 2):
        for u in range(T + 2):
            M = np.zeros(H2.shape)
            for i in members(H1.sum(1), t):
                for j in members(H1.sum(0), u):
                    M[i, j] = H2[i, j]
            tau = 12 * math.sqrt(alpha * math.log(N) / n * 2.0 ** -min(t, u))
            U, s, Vt = np.linalg.svd(M, full_matrices=False)
            P += U @ np.diag(np.maximum(s - tau / 2, 0)) @ Vt
    P = np.maximum(P, 0)
    return P / P.sum() if P.any() else (H1 + H2) / 2


def algorithm_3(support, n, counted, K, beta):
    """The density as a function. `support` stands for what the first half of the sample gives."""
    r, R = support
    h_star = (K / n) ** (1 / (2 * beta + 1))
    if R - r < h_star:
        return lambda z: (r <= z <= R) / (R - r)
    ell = math.floor((R - r) / h_star)
    h = (R - r) / ell

    def cell(z):
        return ell - 1 if z == R else math.floor((z - r) / h)

    cells = [cell(z) for z in counted]
    return lambda z: cells.count(cell(z)) / len(cells) / h


def algorithm_2(supports, n, first, second, alpha, K, beta):
    """The density as a function. G and G' are counted from the points `first` and `second`."""
    low_rank = (K / n) ** (beta / (2 * beta + 1)) * math.log(n) ** 1.5 <= n ** (
        -beta / (2 * beta + 2)
    )
    K = K if low_rank else n ** (1 / (2 * beta + 2))
    h_star = (K / n) ** (1 / (2 * beta + 1))
    (r1, R1), (r2, R2) = supports
    both = [*first, *second]
    if R1 - r1 < h_star:
        g = algorithm_3(supports[1], n / 2, [y for _, y in both], K, beta)
        return lambda x, y: g(y) / (R1 - r1)
    if R2 - r2 < h_star:
        g = algorithm_3(supports[0], n / 2, [x for x, _ in both], K, beta)
        return lambda x, y: g(x) / (R2 - r2)
    ells = [math.floor((R - r) / h_star) for r, R in supports]
    h = [(R - r) / ell for (r, R), ell in zip(supports, ells, strict=True)]

    def cell(point):
        return tuple(
            min(math.floor((point[m] - supports[m][0]) / h[m]), ells[m] - 1) for m in (0, 1)
        )

    G = np.zeros((2, *ells))
    for half, points in enumerate((first, second)):
        for point in points:
            G[half][cell(point)] += 1
    if low_rank:
        P = algorithm_1(alpha, max(ells), n, len(second), G[0] / len(first), G[1] / len(second))
    else:
        P = G.sum(0) / G.sum()
    return lambda x, y: P[cell((x, y))] / (h[0] * h[1])


def minimum_distance(masses, empirical):
    worst = []
    for candidate in masses:
        errors = [0]
        for one in masses:
            for other in masses:
                inside = [c for c in range(len(empirical)) if other[c] > one[c]]
                errors.append(abs(sum(candidate[c] - empirical[c] for c in inside)))
        worst.append(max(errors))
    return worst.index(min(worst))


def kneser_ney(counts, discounts, strength):
    """Chen and Goodman's modified Kneser-Ney, with a strength as in a Pitman-Yor process."""
    base, table = (counts > 0).sum(0) / (counts > 0).sum(), np.zeros(counts.shape)
    for x, row in enumerate(counts):
        taken = [0 if count == 0 else discounts[min(count, 3) - 1] for count in row]
        for y, count in enumerate(row):
            share = count - taken[y] + (strength + sum(taken)) * base[y]
            table[x, y] = share / (row.sum() + strength)
    return table
