import weakref

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from torchinv.optim import (
    AutogradProblem,
    BatchedLevenbergMarquardt,
    ConjugateGradient,
    LevenbergMarquardt,
    Status,
    small_matrices,
)

EXACT = ConjugateGradient(max_iterations=60, tolerance=0)
TIME = torch.linspace(0, 3, 25, dtype=torch.float64)


def definite(seed, *batch, size=6):
    factor = torch.tensor(np.random.default_rng(seed).normal(size=(*batch, size, size + 3)))
    return factor @ factor.mT


def decay(x):
    return x[0] * torch.exp(-x[1] * TIME) + x[2]


def decay_data(seed):
    rng = np.random.default_rng(seed)
    return decay(torch.tensor(rng.uniform(0.5, 2, 3))) + torch.tensor(rng.normal(0, 0.02, 25))


@given(st.integers(0, 1000), st.booleans())
def test_conjugate_gradient_equals_a_dense_solve(seed, preconditioned):
    matrix, b = definite(seed), definite(seed + 1)[0]
    precondition = (lambda r: r / matrix.diag()) if preconditioned else torch.clone
    solution = EXACT(lambda v: matrix @ v, b, precondition)
    torch.testing.assert_close(solution.x, torch.linalg.solve(matrix, b))
    torch.testing.assert_close(solution.decrease, b @ solution.x)


def test_conjugate_gradient_stops_early_and_survives_a_zero_right_side():
    matrix = definite(0, size=200)
    assert ConjugateGradient()(lambda v: matrix @ v, matrix[0]).iterations < 20
    assert not EXACT(lambda v: matrix @ v, 0 * matrix[0]).x.any()


@given(st.integers(0, 1000))
def test_small_matrices_equal_lapack(seed):
    matrices, b = definite(seed, 5), definite(seed + 1, 5)[:, 0]
    stacked = matrices.permute(1, 2, 0).contiguous()
    torch.testing.assert_close(
        small_matrices.solve(stacked, b.T).T, torch.linalg.solve(matrices, b)
    )
    inverse = small_matrices.invert_free_(stacked, (torch.arange(6) > 1)[:, None]).permute(2, 0, 1)
    torch.testing.assert_close(inverse[:, 2:, 2:], matrices[:, 2:, 2:].inverse())
    assert not inverse[:, :2].any() and not inverse[:, :, :2].any()


def test_one_step_equals_a_dense_solve():
    data, x = decay_data(0), torch.ones(3, dtype=torch.float64)
    problem = AutogradProblem(lambda x: decay(x) - data)
    solver = LevenbergMarquardt(EXACT, initial_damping=0.3)
    jacobian = torch.stack([(-TIME).exp(), -TIME * (-TIME).exp(), TIME**0], 1)
    step = torch.linalg.solve(
        jacobian.T @ jacobian + 0.3 * x.diag(), jacobian.T @ (data - decay(x))
    )
    torch.testing.assert_close(solver.step(problem, solver.start(problem, x)).point.x, x + step)


def test_rosenbrock_valley(device):
    problem = AutogradProblem(lambda x: torch.cat([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]))
    state = LevenbergMarquardt(EXACT).solve(
        problem, torch.tensor([-1.2, 1], device=device).double()
    )
    assert state.status is Status.CONVERGED
    np.testing.assert_allclose(state.point.x.cpu(), 1, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_bounds_and_fixed_values_agree_with_scipy(seed):
    data = decay_data(seed)
    lower, upper = torch.tensor([[0, 0, 0.75], [1.25, 5, 0.75]], dtype=torch.float64)
    problem = AutogradProblem(lambda x: decay(x) - data, lower, upper)
    found = (
        LevenbergMarquardt(EXACT, tolerance=1e-13).solve(problem, torch.ones_like(lower)).point.x
    )
    expected = least_squares(
        lambda x: (decay([*x, 0.75]) - data).numpy(), [1, 1], bounds=(0, [1.25, 5]), ftol=1e-14
    )
    np.testing.assert_allclose(found, [*expected.x, 0.75], atol=1e-4)


def test_the_status_says_why_it_stopped():
    problem, x = AutogradProblem(lambda x: x.log()), torch.tensor([9.0])
    assert LevenbergMarquardt(max_steps=1).solve(problem, x).status is Status.STEP_LIMIT
    assert LevenbergMarquardt().solve(problem, -x).status is Status.NOT_FINITE


def test_batched_fits_agree_with_scipy_and_survive_a_bad_problem():
    data = torch.stack([decay_data(seed) for seed in range(8)])
    data[2] = torch.nan
    sizes = []

    def gram(x, index):
        sizes.append(len(index))
        residual = torch.func.vmap(decay)(x.T) - data[index]
        block = torch.cat([residual[..., None], torch.func.vmap(torch.func.jacrev(decay))(x.T)], -1)
        return (block.mT @ block).permute(1, 2, 0).contiguous()

    lower, upper = torch.zeros(3, 1).double(), torch.full((3, 1), 1.5).double()
    solver = BatchedLevenbergMarquardt(tolerance=1e-10)
    found = solver.solve(gram, torch.ones(3, 8).double(), torch.arange(8), lower, upper)
    assert found.converged.tolist() == [k != 2 for k in range(8)] and found.merit[2].isinf()
    assert sizes[0] == 8 and sizes[-1] < 7
    for k in (0, 1, 3, 4, 5, 6, 7):
        expected = least_squares(
            lambda x, k=k: (decay(x) - data[k]).numpy(), [1, 1, 1], bounds=(0, 1.5), ftol=1e-14
        )
        np.testing.assert_allclose(found.x[:, k], expected.x, atol=1e-4)


def test_batched_fits_never_stand_where_the_curvature_overflows():
    """The residual is x - 3, and beyond x = 2 its derivative overflows though the merit falls."""

    def gram(x, index):
        row = torch.cat([x - 3, torch.where(x > 2, 1e30, 1.0)])
        return row * row[:, None]

    bound = torch.tensor([[9.0]])
    found = BatchedLevenbergMarquardt().solve(
        gram, torch.tensor([[0.0, 2.5]]), torch.arange(2), -bound, bound
    )
    assert 1.9 < found.x[0, 0] <= 2 and found.gram[..., 0].isfinite().all()
    assert found.merit[1].isinf() and not found.converged[1]


@given(st.integers(1, 11), st.integers(0, 1000))
def test_gram_and_inverse_root_equal_lapack(size, seed):
    random = np.random.default_rng(seed)
    columns, free = random.normal(size=(size, size + 3, 5)), random.random((size, 5)) < 0.7
    matrix = small_matrices.gram(torch.tensor(columns))
    np.testing.assert_allclose(matrix, np.einsum("ikn,jkn->ijn", columns, columns), atol=1e-12)
    roots = small_matrices.inverse_root_(matrix.clone(), torch.tensor(free))
    for n, chosen in enumerate(free.T):
        block, expected = np.ix_(chosen, chosen), np.zeros((size, size))
        expected[block] = np.linalg.inv(np.linalg.cholesky(matrix[..., n].numpy()[block]))
        np.testing.assert_allclose(roots[..., n], expected, atol=1e-10)


def test_the_inverse_root_of_a_singular_matrix_is_finite():
    columns = torch.tensor(np.random.default_rng(0).normal(size=(9, 4, 200))).float()
    free = torch.ones(9, 200, dtype=torch.bool)
    roots = small_matrices.inverse_root_(small_matrices.gram(columns), free)
    assert roots.isfinite().all() and (small_matrices.diagonal(roots) > 0).all()


def test_a_rejected_point_is_freed_before_the_next_is_made():
    made, alive = [], []

    class Watched(AutogradProblem):
        def evaluate(self, x):
            alive.append(sum(point() is not None for point in made))
            made.append(weakref.ref(point := super().evaluate(x)))
            return point

    problem, solver = Watched(torch.atan), LevenbergMarquardt(initial_damping=1e-5)
    solver.step(problem, solver.start(problem, torch.tensor([10.0])))
    assert len(made) > 4 and max(alive) == 1
