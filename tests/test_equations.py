"""`variant="paper"` against the paper's equations, worked out in NumPy with C itself."""

import numpy as np
import pytest
import torch
from scipy.stats import chi2, norm

from torch_cmawm import CMAESwM, OnePlusOneCMAESwM

LOW = np.array([-np.inf, -np.inf, -10, -10, 0, 0])
HIGH = np.array([np.inf, np.inf, 10, 10, 1, 5])
START = np.array([1.5, -2.0, 3.0, -2.0, 1.0, 4.0])
N, DISCRETE = 6, range(2, 6)


def f(x):
    return ((x - [0, 1, 1, -1, 0, 5]) ** 2 * [1, 30, 2, 5, 1, 3]).sum(-1)


def encode(v):
    return np.concatenate([v[:2], np.clip(np.ceil(v[2:] - 0.5), LOW[2:], HIGH[2:])])


def build(kind):
    groups = [
        {"params": [torch.tensor(START[:2])]},
        {"params": [torch.tensor(START[2:])], "bounds": (LOW[2:], HIGH[2:]), "step": 1},
    ]
    return kind(groups, 0.7, seed=1, variant="paper")


def read(optimizer):
    """m, σ, C, A and p_c, and the root of C with which samples are drawn."""
    s = optimizer._engine.state
    root = s.factor[0].numpy().T
    m, a, path = (t[0, 0].numpy().copy() for t in (s.mean, s.a, s.path))
    return (m, s.sigma.item(), root @ root.T, a, root @ path), root


def assert_same(ours, theirs):
    for mine, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, expected, rtol=1e-7, atol=1e-10)


def correct_interior(m, a, spread, alpha):
    low, up = np.ceil(m - 0.5) - 0.5, np.ceil(m - 0.5) + 0.5
    p_low, p_up = norm.cdf(low, m, a * spread), norm.sf(up, m, a * spread)
    p_mid = 1 - p_low - p_up
    p_low, p_up = max(alpha / 2, p_low), max(alpha / 2, p_up)
    share = (1 - p_low - p_up - p_mid) / (p_low + p_up + p_mid - 3 * alpha / 2)
    q_low, q_up = (chi2.ppf(1 - 2 * (p + share * (p - alpha / 2)), 1) ** 0.5 for p in (p_low, p_up))
    return (low * q_up + up * q_low) / (q_up + q_low), (up - low) / (spread * (q_up + q_low))


def test_one_plus_one_update():
    optimizer = build(OnePlusOneCMAESwM)
    optimizer.tell(f(optimizer.ask().numpy()))
    d_sigma, p_target, c_p, c_c, c_1, alpha = (
        1 + N / 2,
        2 / 11,
        1 / 12,
        2 / (N + 2),
        2 / (N**2 + 6),
        1 / N,
    )
    p_success, successes = p_target, 0
    for _ in range(150):
        (m, sigma, c, a, p_c), root = read(optimizer)
        asked = optimizer.ask().numpy()[0]
        y = root @ optimizer._engine.pending.z[0, 0].numpy()
        new = encode(m + sigma * a * y)
        np.testing.assert_allclose(asked, new)

        success = f(new) < f(m)
        p_success = (1 - c_p) * p_success + c_p * success
        sigma *= np.exp((p_success - p_target) / (1 - p_target) / d_sigma)
        if success:
            h, m, successes = p_success < 0.44, new, successes + 1
            p_c = (1 - c_c) * p_c + h * np.sqrt(c_c * (2 - c_c)) * y
            c = (1 - c_1 + (1 - h) * c_1 * c_c * (2 - c_c)) * c + c_1 * np.outer(p_c, p_c)
        for j in DISCRETE:
            if m[j] in (LOW[j], HIGH[j]):
                a[j] = 0.5 / (sigma * np.sqrt(c[j, j] * chi2.ppf(1 - 2 * alpha, 1)))
            else:
                a[j] = correct_interior(m[j], a[j], sigma * np.sqrt(c[j, j]), alpha)[1]

        optimizer.tell([f(asked)])
        ours = read(optimizer)[0]
        scale = ours[1] / sigma  # now and then, the size of C is moved into σ
        assert_same(ours, (m, sigma * scale, c / scale**2, a, p_c / scale))
    assert successes > 10


def test_population_update():
    optimizer = build(CMAESwM)
    size = 4 + int(3 * np.log(N))
    mu, alpha = size // 2, 1 / (size * N)
    w = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    mu_eff, mu_minus = (part.sum() ** 2 / (part**2).sum() for part in (w[:mu], w[mu:]))
    c_1 = 2 / ((N + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (mu_eff - 2 + 1 / mu_eff) / ((N + 2) ** 2 + mu_eff))
    negative = min(1 + c_1 / c_mu, 1 + 2 * mu_minus / (mu_eff + 2), (1 - c_1 - c_mu) / (N * c_mu))
    w = np.concatenate([w[:mu] / w[:mu].sum(), w[mu:] / -w[mu:].sum() * negative])
    c_s, c_c = (mu_eff + 2) / (N + mu_eff + 5), (4 + mu_eff / N) / (N + 4 + 2 * mu_eff / N)
    d_s = 1 + 2 * max(0, np.sqrt((mu_eff - 1) / (N + 1)) - 1) + c_s
    chi = np.sqrt(N) * (1 - 1 / (4 * N) + 1 / (21 * N**2))
    p_s = np.zeros(N)
    for t in range(31):
        (m, sigma, c, a, p_c), root = read(optimizer)
        asked = optimizer.ask().numpy()
        z = optimizer._engine.pending.z[0].numpy()
        np.testing.assert_allclose(asked, [encode(m + sigma * a * (root @ row)) for row in z])
        z = z[np.argsort(f(asked), kind="stable")]
        y = z @ root.T

        m = m + sigma * w[:mu] @ y[:mu]
        p_s = (1 - c_s) * p_s + np.sqrt(c_s * (2 - c_s) * mu_eff) * w[:mu] @ z[:mu]
        length = np.linalg.norm(p_s)
        h = length / np.sqrt(1 - (1 - c_s) ** (2 * (t + 1))) < (1.4 + 2 / (N + 1)) * chi
        p_c = (1 - c_c) * p_c + h * np.sqrt(c_c * (2 - c_c) * mu_eff) * w[:mu] @ y[:mu]
        circled = np.where(w >= 0, w, w * N / (z**2).sum(1))
        c = (1 - c_mu * w.sum() - c_1 + (1 - h) * c_1 * c_c * (2 - c_c)) * c
        c = c + c_mu * (y.T * circled) @ y + c_1 * np.outer(p_c, p_c)
        sigma *= np.exp(c_s / d_s * (length / chi - 1))
        for j in DISCRETE:
            spread = sigma * np.sqrt(c[j, j])
            if (nearest := encode(m)[j]) in (LOW[j], HIGH[j]):
                midpoint = nearest + (0.5 if nearest == LOW[j] else -0.5)
                interval = np.sqrt(chi2.ppf(1 - 2 * alpha, 1)) * a[j] * spread
                m[j] = midpoint + np.sign(m[j] - midpoint) * min(abs(m[j] - midpoint), interval)
            else:
                m[j], a[j] = correct_interior(m[j], a[j], spread, alpha)

        optimizer.tell(f(asked))
        assert_same(read(optimizer)[0], (m, sigma, c, a, p_c))
    assert a.max() > 1.05  # so the correction was put to the test


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [(OnePlusOneCMAESwM, torch.int64), (OnePlusOneCMAESwM, torch.bool), (CMAESwM, torch.bool)],
)
def test_the_post_process_changes_no_candidate(kind, dtype):
    asked = []
    for post_process in (True, False):
        groups = [{"params": [torch.ones(8, dtype=dtype)]}]
        optimizer = kind(groups, seed=0, variant="paper", post_process=post_process)
        candidates = []
        for _ in range(30 if kind is CMAESwM else 150):
            candidates.append(optimizer.ask())
            optimizer.tell(candidates[-1].square() @ 1.1 ** torch.arange(8.0).double())
        asked.append((torch.cat(candidates), optimizer._engine.state.sigma.item()))
    assert torch.equal(asked[0][0], asked[1][0])
    assert asked[0][1] != asked[1][1]
