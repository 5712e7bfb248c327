import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import oracles
from cases import random_system
from ptxdesign import ConvergenceWarning, InputError, lambda_max, solve
from ptxdesign.sparse.solvers import CONVEX, GREEDY, SOLVERS, dense_problem


def error_of(F, d, result):
    return np.linalg.norm(d - np.einsum("pmn,np->m", F, result.weights))


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("solver", GREEDY)
def test_greedy_solvers_pick_what_the_literal_algorithm_picks(solver, complex_):
    for seed in range(5):
        F, d = random_system(seed, M=30, complex_=complex_)
        F += 0.7 * F[:, :, :1]  # correlated blocks, on which the three algorithms differ
        result = solve(F, d, solver, K=7)
        assert list(result.support) == oracles.literal_greedy(F, d, solver, 7)
        chosen = np.hstack([oracles.blocks(F)[n] for n in result.support])
        assert_allclose(result.weights[result.support].ravel(), np.linalg.pinv(chosen) @ d, atol=1e-9)
        assert result.objective == pytest.approx(error_of(F, d, result) ** 2 / 2, rel=1e-9)
        assert np.iscomplexobj(result.weights) == complex_


def test_one_greedy_run_holds_every_smaller_k():
    F, d = random_system(1, M=40)
    whole = solve(F, d, "lsmp", K=8)
    for K in range(1, 8):
        part = solve(F, d, "lsmp", K=K)
        assert list(part.support) == list(whole.support[:K])
        assert whole.history[K - 1] == pytest.approx(part.objective, rel=1e-9)


@pytest.mark.parametrize("solver", GREEDY)
def test_the_ridge_is_the_same_as_extra_rows(solver):
    F, d = random_system(2, P=2, M=12, N=8)
    mu = 0.3 * np.mean(np.linalg.norm(F, axis=1) ** 2)
    tall = np.concatenate([F, np.sqrt(mu) * np.eye(16).reshape(16, 2, 8).transpose(1, 0, 2)], axis=1)
    expected = oracles.literal_greedy(tall, np.concatenate([d, np.zeros(16)]), solver, 5)
    assert list(solve(F, d, solver, K=5, ridge=0.3).support) == expected


@pytest.mark.parametrize(
    ("shape", "complex_", "fraction", "ridge"),
    [
        ((3, 20, 15), False, 0.2, 0),
        ((3, 20, 15), True, 0.02, 0),
        ((2, 60, 9), True, 0.5, 0.05),
        ((1, 8, 20), False, 0.01, 0),
        ((2, 55, 60), True, 0.3, 0.01),
    ],
)
def test_convex_solvers_agree_with_clarabel(shape, complex_, fraction, ridge):
    F, d = random_system(3, *shape, complex_)
    lam, mu = fraction * lambda_max(F, d), ridge * np.mean(np.linalg.norm(F, axis=1) ** 2)
    expected, supports = oracles.clarabel_objective(F, d, lam, mu), set()
    for solver in CONVEX:
        result = solve(F, d, solver, lam=lam, ridge=ridge)
        assert oracles.convex_objective(F, d, result.weights, lam, mu) == pytest.approx(expected, rel=2e-6), solver
        assert result.objective == pytest.approx(expected, rel=2e-6)
        assert result.gap <= 1e-6 and result.stop_reason == "converged"
        if not ridge:
            assert oracles.duality_gap(F, d, result.weights, lam) == pytest.approx(result.gap, abs=1e-10)
        supports.add(frozenset(result.support))
    assert len(supports) == 1


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 25), st.integers(1, 20), st.floats(0.01, 0.99))
def test_convex_solvers_close_the_gap_on_any_shape(seed, P, M, N, fraction):
    F, d = random_system(seed, P, M, N, complex_=seed % 2)
    lam = fraction * lambda_max(F, d)
    for solver in CONVEX:
        assert oracles.duality_gap(F, d, solve(F, d, solver, lam=lam).weights, lam) < 1.001e-6, solver


@pytest.mark.parametrize("solver", ["irls", "socp", "newton"])
def test_working_sets_reach_the_whole_problems_optimum(solver):
    F, d = random_system(4, 4, 510, 140)
    lam = 0.75 * lambda_max(F, d)
    assert oracles.duality_gap(F, d, solve(F, d, solver, lam=lam).weights, lam) < 1.001e-6


@pytest.mark.parametrize("complex_", [False, True])
def test_a_product_system_is_recognised_and_changes_no_answer(complex_):
    F, d = random_system(12, 3, 100, 70, complex_)
    F = F[:, :, :1] * F[0]
    F[1, 5] = F[:, 9] = 0
    nudged = F.copy()
    nudged[2, 50, 33] += 1e-9
    assert [type(dense_problem(m, d).system).__name__ for m in (F, nudged)] == ["ExplicitProduct", "DenseSystem"]
    for solver in SOLVERS:
        settings = {"K": 5} if solver in GREEDY else {"lam": 0.2 * lambda_max(F, d)}
        fast, plain = (solve(matrices, d, solver, ridge=0.01, **settings) for matrices in (F, nudged))
        assert_allclose(fast.weights, plain.weights, atol=1e-5, err_msg=solver)


def test_cbcs_leaves_a_zero_row_that_no_single_entry_would():
    F, d = np.eye(4).reshape(4, 4, 1), np.full(4, 0.8)  # each gradient is 0.8, and the row's is 1.6
    assert_allclose(solve(F, d, "cbcs", lam=1.0).weights, [[0.3] * 4], atol=1e-5)


@pytest.mark.parametrize("solver", CONVEX)
def test_the_ends_of_the_lambda_range(solver):
    F, d = random_system(5)
    assert not solve(F, d, solver, lam=lambda_max(F, d)).weights.any()
    assert len(solve(F, d, solver, lam=0.99 * lambda_max(F, d)).support) == 1
    smallest = np.linalg.pinv(np.hstack(oracles.blocks(F))) @ d
    assert_allclose(solve(F, d, solver, lam=0).weights.ravel(), smallest, atol=1e-10)


@pytest.mark.parametrize("solver", CONVEX)
def test_a_missed_gap_is_reported_with_its_numbers(solver):
    F, d = random_system(6)
    with pytest.warns(ConvergenceWarning, match=r"gap of \d\.\d\de.*tolerance 1\.00e-06"):
        result = solve(F, d, solver, lam=0.01 * lambda_max(F, d), max_iter=1)
    assert result.gap > 1e-6 and result.stop_reason == "iteration limit"


@pytest.mark.parametrize("solver", SOLVERS)
class TestEverySolver:
    def test_recovers_a_planted_profile(self, solver):
        F, _ = random_system(7, 2, 30, 20)
        G = np.zeros((20, 2), complex)
        G[[3, 11, 17]] = [[2, 1j], [-1, 2], [1 + 1j, -2]]
        assert_allclose(solve(F, np.einsum("pmn,np->m", F, G), solver, K=3).weights, G, atol=1e-9)

    def test_scale_does_not_move_the_locations(self, solver):
        F, d = random_system(8)
        plain = solve(F, d, solver, K=4)
        for scale in (1e-9, 1e9):
            assert_allclose(solve(F * scale, d, solver, K=4).weights * scale, plain.weights, atol=1e-9)

    def test_dead_and_duplicate_channels_add_nothing(self, solver):
        F, d = random_system(9, P=2)
        padded = np.concatenate([F / np.sqrt(2), 0 * F[:1], F / np.sqrt(2)])
        plain, result = solve(F, d, solver, K=3), solve(padded, d, solver, K=3)
        assert set(result.support) == set(plain.support)
        assert error_of(padded, d, result) == pytest.approx(error_of(F, d, plain), rel=1e-9)

    @pytest.mark.parametrize(("P", "M", "N", "K"), [(4, 3, 6, 2), (3, 10, 8, 6), (3, 8, 3, 50)])
    def test_more_unknowns_than_samples_fit_exactly(self, solver, P, M, N, K):
        F, d = random_system(10, P, M, N)
        result = solve(F, d, solver, K=K)
        assert error_of(F, d, result) < 1e-9 and len(result.support) <= min(K, N)

    def test_zero_target_or_system(self, solver):
        F, d = random_system(11)
        for result in (solve(F, 0 * d, solver, K=3), solve(0 * F, d, solver, K=3)):
            assert not result.weights.any() and len(result.support) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": "lsnp"}, "Did you mean 'lsmp'"),
        ({"K": 0}, "K is 0"),
        ({"K": 2.5}, "whole number"),
        ({"lam": 1.0}, "no lam"),
        ({"solver": "irls", "K": None}, "needs lam"),
        ({"solver": "irls", "lam": -1}, "lam is -1"),
        ({"d": np.ones(3)}, r"\(P, M, N\)"),
        ({"d": np.full(20, np.nan)}, "NaN"),
    ],
)
def test_bad_arguments(change, message):
    F, d = random_system(0)
    with pytest.raises(InputError, match=message):
        solve(**{"F": F, "d": d, "K": 2} | change)
