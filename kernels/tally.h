// The record of a search: its best point, and its counts.
//
// Success is not decided here. A search stops at a point that should pass the stopping rule of
// jaxhcp/_stopping/tolerance.py with room to spare, and that rule then judges it.
#pragma once

#include "problem.h"

namespace jaxhcp {

// The codes of jaxhcp.Status, and of METHOD_NAMES.
enum Status {
  kSuccess = 0,
  kMaxSteps = 1,
  kStalled = 2,
  kInfeasible = 7,
  kUnbounded = 8,
  kInvalidData = 9,
  kCrossedBounds = 10
};
enum Method {
  kStart = 0,
  kSemismooth = 5,
  kInteriorPoint = 6,
  kActiveSet = 7,
  kPivoting = 8,
  kDescent = 10
};

class Tally {
 public:
  // A `tol` of NaN asks for the default rule.
  void Open(const Problem& problem, double tol, int max_steps) {
    problem_ = &problem, tol_ = tol, max_steps_ = max_steps;
    steps = linear_steps = restarts = 0, method = kStart;
    Forget();
  }

  // Any next point will replace the best.
  void Forget() { excess_ = residual_ = kInfinity; }

  bool IsSolved() const { return excess_ <= kRoom; }
  bool HasSteps() const { return steps < max_steps_; }
  bool TakeStep() { return HasSteps() && ++steps; }
  // A pivot takes n² operations where a factorisation takes n³, so n / 4 of them make a step.
  bool TakePivot(int taken) {
    ++linear_steps;
    return taken % std::max(problem_->variables / 4, 1) != 0 || TakeStep();
  }

  // Keeps a point if it is the best so far, and says whether the search can stop.
  bool Offer(const Vector& z, Method by) {
    const Problem& p = *problem_;
    z_ = z;
    p.Project(z_);
    p.Evaluate(z_, value_, &terms_);
    if (!AllFinite(value_, p.size) || !AllFinite(z_, p.size)) return false;
    const auto [excess, residual] = Measure();
    // Points that may still pass rank by the rule, and others by their residuals.
    if (std::min(excess, excess_) <= 4 ? excess < excess_ : residual < residual_) {
      best = z_, excess_ = excess, residual_ = residual, method = by;
    }
    return IsSolved();
  }

  Vector best;
  Method method = kStart;
  int steps = 0, linear_steps = 0, restarts = 0;

 private:
  static constexpr double kRoom = 0.25;

  // The largest ratio of an error to its allowance, and the natural residual in the user's units.
  std::pair<double, double> Measure() {
    const Problem& p = *problem_;
    const auto [share, floor, ceiling, rounding, flatness] = p.precision;
    const Pack zero{}, far = zero + kInfinity;
    Pack residuals{}, data{}, user_data{}, noises{}, user_noises{}, sizes = far;
    Pack costs{}, objectives{}, slopes{};
    errors_.Resize(p.size);
    for (int i = 0; i < p.size; i += kLanes) {
      const auto is_row = p.Constraints(i);
      const Pack lower = Load(p.lower + i), upper = Load(p.upper + i), z = Load(z_ + i);
      const Pack units = Load(p.units + i), row_units = Load(p.row_units + i), v = Load(value_ + i);
      const Pack boxed = is_row ? v : z, push = is_row ? z : v, faced = push > 0 ? lower : upper;
      const auto is_held = is_row ? z != 0 : z == faced;
      const Pack goal = is_row ? (is_held ? faced : Clip(v, lower, upper)) : is_held ? v : zero;
      const Pack error = Abs(v - goal), bound = is_held ? Abs(faced) : zero;
      const Pack box_units = is_row ? row_units : units, push_units = is_row ? units : row_units;
      const Pack natural =
          Clip(push * push_units, (boxed - upper) * box_units, (boxed - lower) * box_units);
      const Pack origin = Load(p.at_origin + i);
      const Pack constant = is_row ? Max(Abs(Clip(origin, lower, upper)), bound) : Abs(origin);
      // A row that is slack by more than its rounding error decides nothing.
      const Pack slack = is_row ? Min(v - lower, upper - v) : Abs(v);
      Pack noise = rounding * Load(terms_ + i);
      noise = ((is_held != is_row) & (slack > 4 * noise)) ? zero : noise;
      const Pack terms = Load(terms_ + i) + (is_row ? bound : zero);
      Store(errors_ + i, error), Store(terms_ + i, terms);
      residuals = Max(residuals, Abs(natural));
      data = Max(data, Max(constant, bound)), user_data = Max(user_data, constant * row_units);
      noises = Max(noises, noise), user_noises = Max(user_noises, noise * row_units);
      sizes = Min(sizes, constant > kDust ? terms + Abs(v) : far);
      costs += (is_row & (error > noise)) ? error * Abs(z) : zero;
      objectives += Abs(z) * (is_row ? bound : constant), slopes += is_row ? zero : constant;
    }
    auto or_infinity = [](double v) { return v > 0 ? v : kInfinity; };
    const double residual = Largest(residuals), size = or_infinity(Largest(data));
    const double blur = Largest(noises), user_blur = Largest(user_noises);
    // Far out along a ray, the data rounds away beside x.
    const bool has_tol = !std::isnan(tol_);
    if (has_tol ? blur > 1e-2 * size && user_blur > 1e3 * tol_ : blur > ceiling * size) {
      return {kInfinity, Max(residual, user_blur)};
    }
    if (has_tol) return {residual > 0 ? residual / tol_ : 0, residual};
    const double smallest = -Largest(-sizes), most = share * or_infinity(Largest(user_data));
    const double least = floor * (smallest < kInfinity ? share * smallest : blur);
    Pack excess = zero + Max(Sum(costs) / (20 * Sum(share * objectives + least * slopes)), 0);
    for (int i = 0; i < p.size; i += kLanes) {
      const Pack terms = Load(terms_ + i),
                 cap = Max(most / Load(p.row_units + i), rounding * terms);
      const Pack allowed = Min(Max(share * terms, zero + least), Min(cap, zero + ceiling * size));
      excess = Max(Load(errors_ + i) / allowed, excess);  // which passes over 0 / 0
    }
    return {Largest(excess), residual};
  }

  // A constant this small is what rounding left of a zero.
  static constexpr double kDust = 1e-13;

  const Problem* problem_ = nullptr;
  double tol_ = 0, excess_ = 0, residual_ = 0;
  int max_steps_ = 0;
  Vector z_, value_, terms_, errors_;
};

}  // namespace jaxhcp
