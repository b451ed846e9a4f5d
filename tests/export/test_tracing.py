"""A traced function has the values that NumPy gives it, in the graph and in each format."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

from bayes_arcokrig.covariance.kernels import NAMED, Matern
from bayes_arcokrig.export import graph, tracing

TABLE = np.random.default_rng(0).normal(size=(2, 3, 3))
TRIANGLE = np.linalg.cholesky(TABLE[0] @ TABLE[0].T)[None]


def updated(x):
    total = np.zeros_like(x)
    alias = total
    for k in range(3):
        total += k * x
    alias[:, [2, 0]] = x[:, :2] - alias[:, :2]
    return total


FUNCTIONS = {
    "expm1": lambda x: np.expm1(x * [1e-9, 1e-4, 1]),
    "log1p": lambda x: np.log1p(abs(x) * [1e-9, 1e-4, 1]),
    "ndtr": lambda x: special.ndtr(x * [0.1, 1, 3]),
    "expit": lambda x: special.expit(30 * x),
    "hyperbolic": lambda x: np.cosh(x) + np.logaddexp(x, -2 * x) + np.tanh(x),
    "ndtri": lambda x: np.sign(x) * special.ndtri(special.expit(-0.01 - 4 * abs(x))),
    "interp": lambda x: np.interp(x, np.r_[-5, -1, 0, 0.1, 6], np.r_[2, 1, 4, 7, 9]),
    "powers": lambda x: x**2 + x**3 + abs(x) ** 1.9,
    "comparisons": lambda x: np.where((x > 1) & (x != 2), -x, x.clip(-1, 0.5)),
    "products": lambda x: (TABLE @ x.T).mT @ TABLE[1] + x @ TABLE[0, 0],
    "reductions": lambda x: np.stack([x.sum(axis=1), x.min(axis=1), x.prod(axis=1), x.mean(1)]),
    "moves": lambda x: np.vstack([x, TABLE[0], 2 * x])[::2, [2, 2, 0]].T.reshape(-1)[1:],
    "updates": updated,
    "solve": lambda x: np.linalg.solve(TRIANGLE, x[..., None]),
}


def traced_values(function, x):
    node = tracing.node_of(function(tracing.traced_point(x.shape[1])))
    return graph.values_at(x, graph.in_order([node]), [node])[0]


@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(arrays(float, (4, 3), elements=st.floats(-8, 8).map(lambda v: round(v, 6))))
def test_the_graph_has_numpys_values(name, x):
    wanted = [FUNCTIONS[name](point[None].copy()) for point in x]
    absolute = 1e-13 * (name in ("products", "solve", "reductions", "powers"))
    np.testing.assert_allclose(traced_values(FUNCTIONS[name], x), wanted, 1e-11, absolute)


@pytest.mark.parametrize("kernel", [NAMED["spherical"], *map(Matern, [0.3, 1.8, 4.2])], ids=str)
def test_kernels_that_need_special_functions(kernel):
    u = np.r_[0, np.geomspace(1e-9, 30, 40)][:, None]
    found = traced_values(lambda x: np.exp(kernel.log_correlation(x)), u)[:, 0]
    np.testing.assert_allclose(found, np.exp(kernel.log_correlation(u)), atol=1e-13, rtol=0)


def test_what_needs_the_numbers_is_refused_and_not_guessed():
    x = tracing.traced_point(2)
    for function in (np.asarray, lambda x: bool(x[0, 0] > 0), np.sort, special.gamma):
        with pytest.raises(tracing.UntraceableError):
            function(x)


def test_a_part_of_a_stack_depends_on_that_part_alone():
    x = tracing.traced_point(2)
    node = tracing.node_of(np.stack([np.exp(x), np.log(x), np.sqrt(x)])[::2])
    assert {each.op for each in graph.in_order([node])} & {"exp", "log", "sqrt"} == {"exp", "sqrt"}
