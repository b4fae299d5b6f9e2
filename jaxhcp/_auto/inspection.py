"""What can be told of a problem before it is solved: its size, storage and sparsity."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params
from scipy.sparse import csr_array

from .._backend.arrays import is_traced
from .._backend.compile import join, own_settings, split
from .._core.form import Form
from .._problems.base import Problem, pose
from .._solution import Point
from .._sparsity.detect import Detected, detect, probe_pattern
from ..linear._structure import Structure


@jax.tree_util.register_static
class _Notes(dict):
    """What is known of all problems that trace alike."""

    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]


@functools.partial(jax.jit, static_argnums=0)
def _notes_on(signature: tuple) -> _Notes:
    """JAX's own cache keeps them, so that they are as fresh as the programs that rely on them."""
    return _Notes()


class Inspection:
    """Each answer is worked out when it is first asked for, and kept for the next call."""

    def __init__(self, problem: Problem, start: Point | None, shards: int = 1) -> None:
        self.shards = shards
        self._leaves, self._static = split((problem, start))
        self._arrays = [leaf for leaf in self._leaves if leaf is not None]
        self._notes = _notes_on((self._static, tuple((v.shape, v.dtype) for v in self._arrays)))

    def _posed(self, arrays: list) -> Any:
        given = iter(arrays)
        leaves = [None if leaf is None else next(given) for leaf in self._leaves]
        with own_settings():
            return pose(*join(leaves, self._static), shards=1)  # type: ignore[misc]

    def _shapes(self) -> list:
        types = map(jax.typeof, self._arrays)
        return [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]

    @property
    def _outline(self) -> Any:
        if "outline" not in self._notes:
            self._notes["outline"] = eqx.filter_eval_shape(self._posed, self._shapes())
        return self._notes["outline"]

    @property
    def form(self) -> Form:
        """With shapes in place of its arrays."""
        return self._outline.form

    @property
    def like(self) -> jax.ShapeDtypeStruct:
        return self._outline.x

    @property
    def size(self) -> int:
        return self.like.size

    @property
    def _program(self) -> ClosedJaxpr:
        """The function, from the problem's arrays and then the vectors that it reads."""
        if "program" not in self._notes:
            vectors = [self.like] * self._varied
            evaluate = jax.make_jaxpr(lambda arrays, *v: self._posed(arrays).form.function(*v))
            self._notes["program"] = evaluate(self._shapes(), *vectors)
        return self._notes["program"]

    @property
    def _varied(self) -> int:
        return 1 if self.form.is_explicit else 2

    @property
    def holds_full_matrix(self) -> bool:
        if "largest" not in self._notes:
            self._notes["largest"] = _largest_array(self._program.jaxpr)
        return 8 * self._notes["largest"] >= self.size**2

    def findings(self, read_floats: bool = False) -> "Findings":
        """The pattern that the function's program shows, given the data that is known."""
        known = tuple(map(_is_known, self._arrays))
        earlier = self._notes.get((read_floats, known))
        if earlier is not None and all(
            np.array_equal(self._arrays[k], value) for k, value in earlier.read.items()
        ):
            return earlier
        values = [
            np.asarray(v, t.dtype) if is_known and (read_floats or t.dtype.kind != "f") else None
            for v, t, is_known in zip(self._arrays, self._shapes(), known, strict=True)
        ]
        found = detect(self._program, values, self._varied, read_floats=read_floats)
        read = {k: np.array(self._arrays[k]) for k in found.read if values[k] is not None}
        self._notes[read_floats, known] = findings = Findings(found, read)
        return findings

    def without_values(self) -> tuple[Problem, Point | None]:
        """The problem and its start, with shapes in place of all arrays but the known indices."""
        arrays = iter(
            v if _is_known(v) and like.dtype.kind != "f" else like
            for v, like in zip(self._arrays, self._shapes(), strict=True)
        )
        return join([None if v is None else next(arrays) for v in self._leaves], self._static)

    def probed(self) -> Structure | None:
        """The Jacobian's nonzeros at one point. They may miss some, so any real data will do."""
        indices = [v for v in self._arrays if _is_known(v) and v.dtype.kind != "f"]
        key = [np.asarray(v).tobytes() for v in indices]
        if self._notes.get("probed", (None,))[0] != key:
            with jax.core.eval_context(), own_settings():
                pattern = self._probe()
            self._notes["probed"] = key, None if pattern is None else Structure.of(pattern)
        return self._notes["probed"][1]

    def _probe(self) -> csr_array | None:
        program, random = self._program, np.random.default_rng(0)

        def stand_in(value: Any) -> Any:
            if _is_known(value):
                return value
            return random.uniform(0.5, 1, value.shape).astype(value.dtype)

        consts, arrays = (list(map(stand_in, part)) for part in (program.consts, self._arrays))

        @jax.jit
        def products(consts: list, arrays: list, point: Any, seeds: Any) -> Any:
            function = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, consts))
            # Unequal weights keep the slopes in x and in w from cancelling.
            read = lambda v: function(*arrays, *(v, 0.7 * v)[: self._varied])[0]  # noqa: E731
            return jax.vmap(jax.linearize(read, point)[1])(seeds)

        point = jnp.asarray(random.uniform(0.5, 1, self.size), self.like.dtype)
        product = functools.partial(products, consts, arrays, point)
        return probe_pattern(product, self.size, self.like.dtype)


class Findings:
    def __init__(self, detected: Detected, read: dict[int, np.ndarray]) -> None:
        self.pattern, self.read = detected.pattern, read
        self.lacks_values = bool(detected.lacks)

    @functools.cached_property
    def has_diagonal(self) -> bool:
        return self.pattern is None or bool(self.pattern.diagonal().all())

    @functools.cached_property
    def structure(self) -> Structure:
        return Structure.of(self.pattern)


def _is_known(array: Any) -> bool:
    return not (is_traced(array) or isinstance(array, jax.ShapeDtypeStruct))


def _largest_array(jaxpr: Jaxpr) -> int:
    arrays = [v for equation in jaxpr.eqns for v in (*equation.invars, *equation.outvars)]
    inner = (part for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params))
    sizes = [*(getattr(v.aval, "size", 0) for v in arrays), *map(_largest_array, inner)]
    return max(sizes, default=0)
