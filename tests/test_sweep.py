"""`sweep`, `Sweep` and `random_starts`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problem_sets import economy
from jaxhcp import HCP, NCP, Point, Semismooth, gallery, random_starts, sweep

KEY = jax.random.key(0)


def test_finds_both_solutions_of_kojima_and_shindo(capsys):
    problem, like, _ = gallery.kojima_shindo()
    starts = random_starts(KEY, like, 40, 0, 10)
    result = sweep(problem, starts, progress=True)
    assert "100%" in capsys.readouterr().err
    assert result.success_rate == 1
    np.testing.assert_array_equal(result.starts.x, starts)
    basins = result.distinct()
    expected = [[1, 0, 3, 0], [np.sqrt(1.5), 0, 0, 0.5]]
    np.testing.assert_allclose(sorted(basin.x.tolist() for basin in basins), expected, atol=1e-5)
    assert basins[0].count >= basins[1].count == 40 - basins[0].count
    for basin in basins:
        assert np.abs(result.solutions.x[basin.members] - basin.x).max() < 1e-4
    assert len(result.distinct(tol=10)) == 1
    restarted = np.count_nonzero(result.solutions.restarts)
    assert "40 of 40" in repr(result) and f"{restarted} needed a restart" in repr(result)


def test_finds_the_three_equilibria_of_kehoe(data_folder):
    case = economy(data_folder / "economies" / "kehoe.npz")
    # Only about one start in a hundred leads to the third.
    starts = 10 ** random_starts(KEY, case.start, 800, -1, 2)
    basins = sweep(case.problem, starts).distinct()
    assert len(basins) == 3
    assert all(case.is_solved(basin.solution) for basin in basins)


def two_roots(x, y, w, square):
    return x + 1 - w, y**2 - square


def test_solutions_that_differ_only_in_y_and_starts_that_fail():
    starts = Point(np.ones((4, 1)), np.array([[2.0], [-3.0], [np.nan], [0.5]]))
    result = sweep(HCP(two_roots, 1.0), starts, Semismooth())
    assert result.success_rate == 0.75 and "1 ended with INVALID_DATA" in repr(result)
    assert [basin.members.tolist() for basin in result.distinct()] == [[0, 3], [1]]
    hopeless = sweep(HCP(two_roots, -1.0), starts, Semismooth())
    assert hopeless.success_rate == 0 and hopeless.distinct() == []


def test_random_starts_follow_their_model():
    like = Point({"a": jnp.ones((2, 3), jnp.float32)}, w={"a": jnp.ones((2, 3), jnp.float32)})
    starts = random_starts(KEY, like, 500, 1, [2, 3, 4])
    x, w = starts.x["a"], starts.w["a"]
    assert x.shape == (500, 2, 3) and x.dtype == np.float32 and starts.y is None
    assert x.min() >= 1 and not np.array_equal(x, w)
    np.testing.assert_allclose(x.max(axis=(0, 1)), [2, 3, 4], atol=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, 5, 0, 1), "like must be a start"),
        (([1, 1], -1, 0, 1), "count must be at least 0"),
        (([1, 1], 5, 2, 1), "low must not exceed high"),
        (([1, 1], 5, 0, np.inf), "high must be finite"),
        (([1, 1], 5, [0, 0, 0], 1), "low must be a number, or"),
    ],
)
def test_random_starts_name_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        random_starts(KEY, *arguments)


def test_a_sweep_needs_stacked_starts():
    with pytest.raises(ValueError, match="stacked"):
        sweep(gallery.kojima_shindo().problem, None)


def test_an_entry_in_large_units_does_not_merge_solutions():
    def F(x, _):
        return jnp.stack([x[0] - 1e5, (x[1] - 1) * (x[1] - 2) * (x[1] - 3)])

    starts = random_starts(KEY, jnp.ones(2), 30, 0, [2e5, 4])
    basins = sweep(NCP(F), starts, Semismooth()).distinct()
    np.testing.assert_allclose(sorted(basin.x[1] for basin in basins), [1, 2, 3], rtol=1e-4)
