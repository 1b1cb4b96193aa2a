"""Newton's method with step halving, on a function whose minimum is known."""

import numpy as np
from numpy.testing import assert_allclose

from statsmodels_panelte.solvers.newton import NewtonProblem, newton


class Hyperbola(NewtonProblem):
    """Minimise sqrt(1 + (x - 3)^2), for which full steps diverge if |x - 3| > 1."""

    def step(self, point):
        return -(point - 3) * (1 + (point - 3) ** 2)

    def solution(self, point, step):
        return point + step if np.abs(step).max() < 1e-10 else None

    def move(self, point, step, length):
        return point + length * step

    def accepts(self, point, step, trial):
        return np.abs(trial - 3) <= 0.9 * np.abs(point - 3)


def test_halving_finds_a_minimum_that_full_steps_miss():
    point, converged = newton(Hyperbola(), np.float64(50))
    assert converged
    assert_allclose(point, 3)


def test_each_problem_in_a_batch_follows_the_path_that_it_would_alone():
    problem, starts = Hyperbola(), np.array([3.5, -20.0, 50.0])
    problem.max_steps = 2
    together, converged = newton(problem, starts)
    assert not converged
    assert_allclose(together, [newton(problem, start)[0] for start in starts])
    assert_allclose(newton(Hyperbola(), starts)[0], 3)


def test_a_problem_can_give_up():
    problem = Hyperbola()
    problem.step = lambda point: None
    assert newton(problem, 7.0) == (7.0, False)
