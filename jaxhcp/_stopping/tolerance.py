"""When to stop. docs/failures.md states the default's rule, which `_allowances` applies."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._backend.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    any_member,
    by_precision,
    count,
    finite_or,
    largest,
    norm,
    positive_or,
    reduced,
    select,
    when,
)
from .._core.form import Form, Iterate
from .survey import Survey
from .terms import Terms, assess_terms, rounding_of_terms, share_of_terms, stored_terms

# Data often holds what rounding left of a zero. Beside numbers near 1, this much counts as that.
_DUST = 1e-12


class Verdict(NamedTuple):
    """The point as it would be returned, in the user's units, and how it measures up."""

    x: Vector
    w: Vector
    residual: Scalar
    tol: Scalar
    is_exact: Flag  # whether one member of each pair is exactly zero, or on its bound


class Guidance(NamedTuple):
    """What a method can learn from the last close look at a point, in its own units."""

    accuracy: Scalar  # roughly the merit at which the solve will stop
    noise: Vector | None  # the error that rounding leaves in each row, and that no step can mend


class Judgement(NamedTuple):
    verdict: Verdict
    guidance: Guidance
    is_rounding_error: Flag


class _Look(NamedTuple):
    """What a close look at a point starts from."""

    scaled: Form
    x: Vector  # in the user's units, with its pairs made exact
    w: Vector
    held: Mask
    data: Vector
    before: Verdict | None  # what a first measure found


def ceiling(like: Array) -> float:
    """The share of the data beyond which rounding error is no excuse.

    On a problem with no solution, x can run so far that the data rounds away beside it.
    """
    return by_precision(like, double=1e-5, single=1e-3)


def floor_share(like: Array) -> float:
    """The share of the smallest row's allowance that a row gets if its own terms all vanish."""
    return by_precision(like, double=0.01, single=0.1)


def _row_units(form: Form) -> ArrayLike:
    return 1.0 if form.units is None else form.units.rows


def row_errors(form: Form, settled: Iterate) -> Vector:
    """Each row's part in the natural residual."""
    x, w, value = settled
    errors, mismatch = jnp.abs(form.box.natural(x, w)), form.settled_mismatch(settled)
    errors = errors if mismatch is None else jnp.maximum(errors, jnp.abs(mismatch))
    # An infinite w would pass for a slack one.
    return jnp.where(jnp.isfinite(value + x + w), errors, jnp.inf)


class Target(NamedTuple):
    """When to stop: at an absolute `tol`, or by the default's rule if that is None."""

    form: Form  # in the user's units
    criterion: str
    tol: Scalar | None
    survey: Survey

    @staticmethod
    def of(form: Form, criterion: str, tol: Scalar | None, survey: Survey) -> "Target":
        if tol is None and criterion == "product":
            scale = positive_or(largest(finite_or(survey.constants, 1)), 1)
            tol = by_precision(scale, double=1e-6, single=1e-4) * jnp.minimum(scale, 1)
        return Target(form, criterion, tol, survey)

    def loosest_tol(self) -> Scalar:
        if self.tol is not None:
            return self.tol
        largest_constant = largest(finite_or(self.survey.constants, 0))
        scale = positive_or(largest_constant, positive_or(largest(self.survey.data), 1))
        return share_of_terms(scale) * scale

    def first_guidance(self, form: Form) -> Guidance:
        accuracy = self.loosest_tol() / (1 if form.units is None else jnp.max(form.units.rows))
        if self.tol is not None:
            return Guidance(accuracy, None)
        return Guidance(accuracy / 10, jnp.zeros_like(self.survey.data))

    def measure(self, iterate: Iterate) -> Verdict:
        """The verdict on an iterate in the user's units, before any close look."""
        form, tol, no = self.form, self.loosest_tol(), jnp.array(False)
        if self.criterion == "product":
            x, w = form.project(iterate.x, iterate.w)
            residual = norm(form.mismatch(Iterate(x, w, iterate.value)), form.box.product(x, w).r)
            return Verdict(x, w, finite_or(residual, jnp.inf), tol, no)
        settled = form.settle(iterate)
        residual = largest(row_errors(form, settled))
        if self.tol is None:
            tol = short_of(residual, tol)
        return Verdict(settled.x, settled.w, residual, tol, no)

    def judge(
        self,
        form: Form,
        iterate: Iterate,
        guidance: Guidance,
        seed: Count,
        *,
        to_beat: Scalar,
        is_last: Flag,
        can_run_away: bool,
        is_active: Flag,
    ) -> tuple[Judgement, Flag]:
        """Judge an iterate in the user's units, from a run on the scaled `form`.

        Its residual has stopped falling unless it is well below `to_beat`. The flag tells a member
        of a batch to bring the same iterate again, so that one close look serves all the members.
        """
        verdict = self.measure(iterate)

        def scaled() -> Iterate:
            return form.settle(form.iterate_from_user(iterate))

        # A close look costs a few evaluations, so it waits until it can change the outcome.
        if self.tol is not None:
            is_due = jnp.where(verdict.residual <= verdict.tol, can_run_away, is_last)
        else:
            is_falling = verdict.residual < 0.9 * to_beat
            near = jnp.where(is_falling, 30 * share_of_terms(iterate.x), ceiling(iterate.x))
            size = positive_or(largest(self._data(form, scaled())), jnp.inf)
            is_near = largest(row_errors(form, scaled())) <= near * size
            is_due = is_last | is_near

        def look_closely(_: Any) -> Judgement:
            exact = self._made_exact(form, scaled(), guidance.noise)
            look = _Look(form, *exact, self._data(form, scaled()), verdict)
            x, w = exact[:2] if self.tol is None else verdict[:2]
            return assess_terms(self.form, x, w, seed, functools.partial(self._assess, look))

        is_due, no = is_due & is_active & (verdict.residual < jnp.inf), jnp.array(False)
        waits = is_due & any_member(is_active & ~is_due)
        is_due &= ~waits
        if self.tol is None:
            return when(is_due, look_closely, Judgement(verdict, guidance, no)), waits

        def figures(_: Any) -> tuple[Scalar, Flag]:
            """The point stays as it is, and a branch would copy it."""
            found = look_closely(None)
            return found.verdict.residual, found.is_rounding_error

        residual, is_rounding_error = when(is_due, figures, (verdict.residual, no))
        return Judgement(verdict._replace(residual=residual), guidance, is_rounding_error), waits

    def judge_exact(self, form: Form, inputs: Vector) -> Judgement:
        """Judge the point that stored matrices read, whose pairs need not be made exact."""
        box, read = self.form.box, self.form.inputs(*self.form.project(inputs, inputs))[0]
        x, w = self.form.swap(read, jnp.zeros_like(read))
        terms = stored_terms(self.form, x, w)
        assert terms is not None
        x = jnp.where(
            _reads_w(form), jnp.where(w == 0, box.clip(terms.point.value), box.faced(w)), x
        )
        held = box.is_held(x, w)
        data = self._data(form, form.iterate_from_user(Iterate(x, w, terms.point.value)))
        terms = terms._replace(point=terms.point._replace(x=x))
        return self._assess(_Look(form, x, w, held, data, None), terms)[1]

    def _data(self, form: Form, settled: Iterate) -> Vector:
        """Each row's constant, or the bound that holds its unknown, in the scaled form's units."""
        x, w, _ = settled
        bounds = jnp.where(form.box.is_held(x, w), form.box.clip(x), 0)
        return jnp.maximum(self.survey.data / _row_units(form), jnp.abs(bounds))

    def _made_exact(
        self, form: Form, settled: Iterate, noise: Vector | None
    ) -> tuple[Vector, Vector, Mask]:
        """The user's point with each pair's lesser member gone, and which x are held."""
        (x, w, _), box = settled, self.form.box
        pushes = w if noise is None else jnp.where(_reads_w(form) | (jnp.abs(w) > noise), w, 0)
        held = form.box.is_held(x, pushes)
        at_lower = x - form.box.lower <= pushes
        x, w = form.to_user(x, w)
        on_bound = jnp.where(held, jnp.where(at_lower, box.lower, box.upper), box.clip(x))
        exact = on_bound, jnp.where(held, box.multiplier_box(w).clip(w), 0)
        # If the origin is a solution, then near it every term vanishes along with the error.
        reach = share_of_terms(x) ** 0.5 * jnp.minimum(self.survey.extent, 1)
        vanishes = jnp.all(self.survey.constants == 0) & (largest(x) <= reach)
        exact = select(vanishes, (box.clip(0 * x), 0 * w), exact)
        if box.smoothing is not None:
            return *select(box.smoothing > 0, (x, w), exact), held & ~(box.smoothing > 0)
        return *exact, held

    def _assess(self, look: _Look, terms: Terms) -> tuple[Count, Judgement]:
        """The number of rows that are off, and the judgement."""
        form, units = self.form, _row_units(look.scaled)
        settled = form.settle(terms.point)
        natural, value = row_errors(form, settled), settled.value
        # A row that is slack by more than its rounding error decides nothing.
        slack = form.defined(jnp.minimum(value - form.box.lower, form.box.upper - value), value)
        is_slack = (look.held != _reads_w(form)) & (jnp.abs(slack) > 4 * terms.rounding)
        rounding = jnp.where(is_slack & form.is_explicit, 0, terms.rounding)
        bounds = jnp.where(look.held & _reads_w(form), jnp.abs(look.x), 0)
        constants = finite_or(jnp.maximum(self.survey.constants, bounds), 0)
        residual, noise, blur, data_size, largest_constant, moved = reduced(
            maxima=(
                natural,
                rounding,
                rounding / units,
                look.data,
                constants,
                jnp.abs(terms.point.x - look.x),
            )
        )
        data_size = positive_or(data_size, jnp.inf)
        most = ceiling(value) * data_size
        before = look.before or Verdict(*settled[:2], residual, residual, jnp.array(True))

        if self.tol is not None:
            errors, allowed, tol = natural, self.tol, self.tol
        else:
            errors = jnp.abs(_unexcused(form, look.x, look.w, value))
            terms = terms._replace(rounding=rounding)
            allowed, tol = self._allowances(look, terms, errors, bounds, largest_constant, blur)
            allowed = jnp.minimum(allowed, most * units)
        is_off = ~(errors <= allowed) | (natural == jnp.inf)
        excused = jnp.minimum(jnp.maximum(allowed, 4 * rounding), 100 * most * units)
        accuracy, failing, unexcused = reduced(
            minima=[jnp.where(is_off, allowed / units, jnp.inf)],
            sums=(count(is_off), count(~(errors <= excused))),
        )

        if self.tol is not None:
            failing, is_drowned = count(0), (blur > 1e-2 * data_size) & (noise > 1e3 * tol)
            verdict = before._replace(
                residual=jnp.where(is_drowned, noise, 0).clip(min=before.residual), tol=tol
            )
            guidance = Guidance(tol, None)
        else:
            is_drowned = (failing == 0) & ((blur > most) | (noise == jnp.inf))
            passed = Verdict(*settled[:2], residual, jnp.maximum(tol, residual), moved == 0)
            residual = jnp.where(is_drowned, noise, 0).clip(min=before.residual)
            failed = before._replace(residual=residual, tol=short_of(residual, tol))
            verdict = select((failing == 0) & ~is_drowned, passed, failed)
            guidance = Guidance(
                finite_or(accuracy, 0), jnp.minimum(rounding, allowed) / (4 * units)
            )
        return failing, Judgement(verdict, guidance, (unexcused == 0) & (blur <= data_size))

    def _allowances(
        self,
        look: _Look,
        terms: Terms,
        errors: Vector,
        bounds: Vector,
        largest_constant: Scalar,
        blur: Scalar,
    ) -> tuple[Vector, Scalar]:
        """The default's rule: the error that each row may have, and the tolerance to report."""
        form, units, share = self.form, _row_units(look.scaled), share_of_terms(errors)
        constants, one = jnp.maximum(self.survey.constants, bounds), jnp.ones_like(errors)
        # 1. A share of the row's own terms.
        own = terms.share + share * bounds
        # 2. Without a constant they may all vanish, so then a share of the smallest row with one.
        is_dust = constants <= _DUST * jnp.minimum(largest_constant, 1)
        is_bare = is_dust if terms.is_empty is None else terms.is_empty | is_dust
        sizes = (own + share * jnp.abs(terms.point.value)) / units
        is_priced = _reads_w(form) & (errors > terms.rounding) & (look.w != 0)
        slopes = jnp.where(_reads_w(form), 0, self.survey.constants)
        dust, largest_own, largest_unit, least, cost, objective, per_floor = reduced(
            maxima=(jnp.where(is_dust, constants, 0), own, one * units),
            minima=[jnp.where(is_bare, jnp.inf, sizes)],
            sums=(
                jnp.where(is_priced, errors * jnp.abs(look.w), 0),
                jnp.abs(look.x) * jnp.where(_reads_w(form), jnp.abs(look.w), slopes),
                look.scaled.to_user(one, one)[0] * slopes,
            ),
        )
        # If no row has one, a share of the largest rounding error.
        floor = floor_share(errors) * finite_or(least, blur)

        def floored(own: Array, units: ArrayLike) -> Array:
            return jnp.maximum(own, floor * units).clip(min=4 * dust)

        # 3. No more than that share of the largest constant, unless rounding leaves more.
        tol = share * positive_or(largest_constant, jnp.inf)
        tol = jnp.minimum(tol, 16 * floored(largest_own, largest_unit))
        allowed = jnp.minimum(floored(own, units), jnp.maximum(tol, terms.rounding))
        if form.swapped is None:
            return allowed, tol
        # 4. A QP's constraint errors cost their multipliers times as much, and those can be huge.
        # At a solution xᵀPx = −qᵀx − yᵀAx, so those terms give the objective's size.
        is_dear = cost > 20 * (share * objective + floor * per_floor)
        return jnp.where(is_priced & is_dear, terms.rounding, allowed), tol


def short_of(residual: Scalar, tol: Scalar) -> Scalar:
    """The tolerance to report for a point that has not passed."""
    return jnp.where(residual > tol, tol, jnp.where(residual > 0, finite_or(residual / 2, 0), -1))


def _reads_w(form: Form) -> ArrayLike:
    return False if form.swapped is None else form.swapped


def _unexcused(form: Form, x: Vector, w: Vector, value: Vector) -> Vector:
    """By how much each row's value would have to change, at a point whose pairs are exact."""
    box = form.box
    errors = form.violation(Iterate(x, value, value))
    if form.swapped is not None:
        from_bound = value - jnp.where(w == 0, box.clip(value), box.faced(w))
        errors = jnp.where(form.swapped, from_bound, value)
    if box.smoothing is None:
        return errors
    settled = form.settle(Iterate(x, w, value))
    r, a, b = box.product(*settled[:2])
    blur = share_of_terms(x) * jnp.abs(a * b) + rounding_of_terms(x) * jnp.abs(a * settled.x)
    off_path = jnp.where(jnp.abs(r) <= blur, 0, jnp.abs(r / form.swap(a, b)[1]))
    off_path = off_path if form.is_explicit else jnp.maximum(off_path, jnp.abs(value))
    return jnp.where(box.smoothing > 0, off_path, errors)
