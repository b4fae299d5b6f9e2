// Newton's method on an LCP's Fischer-Burmeister equations. Where a step is short, proximal steps
// follow the problem's own dynamics out of a local minimum of the merit.
#pragma once

#include "factor.h"
#include "tally.h"

namespace jaxhcp {

class Semismooth {
 public:
  explicit Semismooth(const Problem& p) : p_(p), n_(p.size) {}

  // It returns its point of least merit, with each x that is held exactly on its bound.
  Vector Run(Vector x, Tally& tally) {
    Vector best = x, step(n_), trial;
    double recent[kMemory] = {}, damping = 0, lowest = kInfinity, goal = kInfinity;
    for (int trip = 0, idle = 0; trip < kMostSteps && idle < kPatience; ++trip) {
      const double merit = recent[trip % kMemory] = Merit(x, x, 0);
      if (merit < lowest) {
        lowest = merit, best = x;
        for (int i = 0; i < n_; ++i) {
          if (const Side side = p_.SideAt(i, x, w_)) best[i] = p_.Bound(i, side);
        }
        if (tally.Offer(best, kSemismooth)) break;
      }
      idle = merit < goal ? 0 : idle + 1, goal = idle ? goal : 0.9 * merit;
      if (!(merit > 0) || !tally.TakeStep()) break;
      // The weight shrinks with the merit, which keeps the convergence quadratic.
      const double proximal = damping * std::min(merit, 1.0);
      Newton(x, proximal + p_.precision.rounding, step), ++tally.linear_steps;
      const double highest = *std::max_element(recent, recent + kMemory);
      double alpha = 1;
      for (; alpha > 1e-3; alpha /= 2) {
        trial = x, AddScaled(trial, alpha, step, n_), p_.Project(trial);
        const double tested = Merit(trial, x, proximal);
        if (tested <= highest - 1e-4 * alpha * merit && std::abs(tested - merit) > 1e-6 * merit) {
          x = trial;
          break;
        }
      }
      if (alpha < 0.1) damping = alpha > 1e-3 ? Max(4 * damping, 1e-3) : Max(10 * damping, 0.1);
      if (alpha == 1) damping /= 4;
    }
    return best;
  }

 private:
  static constexpr int kMostSteps = 150, kPatience = 25, kMemory = 5;

  struct Pair {
    double value, in_x, in_w;
  };

  // At the bound that the pair faces.
  Pair FischerBurmeister(int i, double x, double w) const {
    const double below = x - p_.lower[i], above = p_.upper[i] - x;
    if (p_.IsFixed(i)) return {below, 1, 0};
    if (std::isinf(below) && std::isinf(above)) return {w, 0, 1};
    const double sign = std::isinf(below) || (w < 0 && std::isfinite(above)) ? -1 : 1;
    const double gap = sign > 0 ? below : above, push = sign * w, root = std::hypot(gap, push);
    if (root == 0) return {0, 0.5, 0.5};
    const double value = gap + push > 0 ? 2 * gap * push / (gap + push + root) : gap + push - root;
    return {sign * value, 1 - gap / root, 1 - push / root};
  }

  double Merit(const Vector& x, const Vector& centre, double proximal) {
    p_.Evaluate(x, w_);
    double squared = 0;
    for (int i = 0; i < n_; ++i) {
      const double value = FischerBurmeister(i, x[i], w_[i] + proximal * (x[i] - centre[i])).value;
      squared += value * value;
    }
    return std::sqrt(squared);
  }

  // After `Merit` at x.
  void Newton(const Vector& x, double proximal, Vector& step) {
    Vector rhs(n_);
    lu_.matrix = p_.M;
    for (int i = 0; i < n_; ++i) {
      const Pair pair = FischerBurmeister(i, x[i], w_[i]);
      Scale(lu_.matrix[i], pair.in_w, n_);
      lu_.matrix[i][i] += pair.in_x + pair.in_w * proximal;
      rhs[i] = -pair.value;
    }
    lu_.Factor();
    lu_.Solve(rhs, step);
  }

  const Problem& p_;
  const int n_;
  Vector w_;
  Lu lu_;
};

}  // namespace jaxhcp
