"""What kernels do for themselves: make starts, interpolate outputs, and be rewritten for a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeco as je
from jaxeco.ensemble.backend.elementwise import NotElementwise, as_elementwise, taken_apart
from jaxeco.ensemble.grid import Grid
from tests.helpers import equations

GROUP = je.load_model("group-defence")
RICHARDS = equations({"N": "r*N*(1 - N^g)"}, {"N": 0.01}, {"r": 1, "g": 1})


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_device_makes_the_members_that_the_grid_has(dtype):
    random = np.random.default_rng(0)
    for _ in range(20):
        sizes = random.choice([1, 2, 7, 49, 1000, 5003], 3)
        S, theta, P, d = (random.random(n).astype(dtype) for n in (*sizes, sizes[-1]))
        grid = Grid(GROUP, {"S": S, "theta": theta}, {"P": P, "d": d})
        first = int(random.integers(grid.size))
        batch = slice(first, min(grid.size, first + 512))
        i, j, k = np.unravel_index(np.r_[batch], grid.shape)
        starts = grid.starts([slice(None)] * 3)
        recipe = starts.of(batch, np.dtype(dtype), 512)
        place = np.minimum(np.arange(512, dtype=np.int32), len(i) - 1)
        rows = jax.jit(type(recipe).rows)(recipe, place)
        np.testing.assert_array_equal(np.array(rows)[:, : len(i)], [S[i], P[k], theta[j], d[k]])
        np.testing.assert_array_equal(starts.states_of(batch), [S[i], P[k]])


@pytest.mark.engine
@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
@pytest.mark.parametrize("count", [30, 301, 2500])
def test_interpolated_outputs_keep_the_tolerance(count, rtol):
    ts = np.r_[0, np.sort(np.random.default_rng(count).uniform(0, 20, count))]
    g = np.linspace(0.5, 4, 50)[:, None]
    found = je.simulate(RICHARDS, ts, vary={"g": g[:, 0]}, rtol=rtol)["trajectory"].values[..., 0]
    exact = (1 + (0.01**-g - 1) * np.exp(-g * ts)) ** (-1 / g)
    np.testing.assert_allclose(found, exact, rtol=5 * rtol)


def test_interpolated_outputs_do_not_depend_on_neighbours():
    ts, g = np.linspace(0, 20, 1500), np.random.default_rng(0).uniform(0.5, 40, 700)
    together = je.simulate(RICHARDS, ts, samples={"g": g})["trajectory"].values
    for some in ([3], [699, 0, 41]):
        alone = je.simulate(RICHARDS, ts, samples={"g": g[some]})["trajectory"].values
        np.testing.assert_array_equal(alone, together[some])


def _iterated(x, a):
    """Each member has its own number of turns."""
    return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: x * (2 + a[0]), x)


@pytest.mark.engine
@pytest.mark.parametrize(
    "function",
    [
        lambda x, a: a.reshape(3, 3) @ x - x[::-1] ** 2,
        lambda x, a: jnp.einsum("im,ij,jm->m", x, a.reshape(3, 3), x)[None] + x.max(0),
        lambda x, a: jnp.concatenate([x[np.array([2, 0])], jnp.clip(x, a[0], 0.7).prod(0)[None]]),
        lambda x, a: jax.lax.scan(lambda c, row: (c * row + a[1],) * 2, x[0], x, reverse=True)[1],
        lambda x, a: jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, x))[
            1
        ],
        jax.vmap(_iterated, (1, None), 1),
    ],
)
def test_the_elementwise_form_computes_the_same(function):
    random = np.random.default_rng(1)
    x, a = random.uniform(0.1, 1, (3, 16)), random.random(9)

    def whole(blocks, shared, logs):
        return [function(*blocks, *shared)], logs

    found = jax.jit(lambda x, a: as_elementwise(whole, "cpu", 2, [x], taken_apart([a]), []))(x, a)
    np.testing.assert_allclose(found[0][0], function(jnp.array(x), jnp.array(a)), 1e-13)


def test_what_cannot_be_taken_apart_is_refused():
    with pytest.raises(NotElementwise):
        as_elementwise(
            lambda x, *_: ([jnp.sort(x[0], 0)], []), "cpu", 1, [jnp.ones((3, 4))], [], []
        )
