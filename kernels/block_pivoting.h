// Block principal pivoting: solve for a guess of the active set, and move every pair that is wrong.
// It is exact once the guess is right, but it can cycle.
#pragma once

#include "factor.h"
#include "tally.h"

namespace jaxhcp {

class BlockPivoting {
 public:
  // Starts from the active set of `start`. With a `proximal` weight it copes with redundant rows,
  // and stays near the start in the directions that they leave open.
  bool Run(const Problem& p, Tally& tally, const Vector& start, double proximal, Method method) {
    z_ = start;
    p.Evaluate(z_, value_);
    sides_.resize(p.size);
    for (int i = 0; i < p.size; ++i) sides_[i] = p.SideAt(i, z_, value_);
    int fewest = p.size + 1;
    for (int patience = kPatience, trip = 0; patience > 0 && trip < kMostSteps; ++trip) {
      if (!tally.TakeStep()) break;
      Factor(p, proximal);
      if (Hold(p)) p.Evaluate(z_, value_);
      for (int pass = 0; pass < kRefinements; ++pass) {
        ++tally.linear_steps;
        const double error = Correct(p);
        if (!(error <= kNearlyRight * Largest(z_, p.size))) break;
        if (Offer(p, tally, method)) return true;
      }
      if (!AllFinite(z_, p.size)) return false;
      const int wrong = Exchange(p);
      patience = wrong == 0 ? 0 : wrong < fewest ? kPatience : patience - 1;
      fewest = std::min(fewest, wrong);
    }
    return Offer(p, tally, method);
  }

 private:
  static constexpr int kPatience = 3, kMostSteps = 20, kRefinements = 4;
  // Signs that are wrong by less than this share of the point may be rounding error.
  static constexpr double kNearlyRight = 1e-7;

  bool Offer(const Problem& p, Tally& tally, Method method) {
    offered_ = z_;
    for (int i = p.variables; i < p.size; ++i) offered_[i] = p.PushOn(i, sides_[i], z_[i]);
    return tally.Offer(offered_, method);
  }

  bool IsUnknown(const Problem& p, int i) const {
    return (sides_[i] == kBetween) != p.IsConstraint(i);
  }

  void Factor(const Problem& p, double proximal) {
    unknowns_.resize(p.size + 1);
    int k = 0, free = 0;
    for (int i = 0; i < p.size; ++i) {
      unknowns_[k] = i, k += IsUnknown(p, i);
      if (!p.IsConstraint(i)) free = k;
    }
    lu_.matrix.Reset(k, k);
    for (int i = 0; i < k; ++i) {
      const int row = unknowns_[i];
      const double* from = p.Row(row);
      double* to = lu_.matrix[i];
      for (int j = 0; j < free; ++j) to[j] = from[unknowns_[j]];
      for (int j = free; j < k; ++j) to[j] = p.Entry(row, unknowns_[j]);
      to[i] += proximal;
    }
    lu_.Factor();
  }

  // Gives the entries of z that the active set fixes their values, and says whether any moved.
  bool Hold(const Problem& p) {
    bool moves = false;
    for (int i = 0; i < p.size; ++i) {
      const double held = p.IsConstraint(i) ? 0 : p.Bound(i, sides_[i]);
      const double next = IsUnknown(p, i) ? z_[i] : held;
      moves |= next != z_[i], z_[i] = next;
    }
    return moves;
  }

  // A Newton step for the unknowns. It returns the most by which a sign or a bound is then wrong.
  double Correct(const Problem& p) {
    const int k = lu_.matrix.rows;
    rhs_.Reset(p.size), step_.Reset(p.size);
    for (int j = 0; j < k; ++j) {
      const int i = unknowns_[j];
      rhs_[j] = (p.IsConstraint(i) ? p.Bound(i, sides_[i]) : 0) - value_[i];
    }
    lu_.Solve(rhs_, step_);
    for (int j = 0; j < k; ++j) z_[unknowns_[j]] += step_[j];
    p.Evaluate(z_, value_);
    double error = 0;
    for (int i = 0; i < p.size; ++i) error = Max(error, Violation(p, i));
    return error;
  }

  double Violation(const Problem& p, int i) const {
    const double boxed = (p.IsConstraint(i) ? value_ : z_)[i];
    const double push = (p.IsConstraint(i) ? z_ : value_)[i];
    const double outside = Max(p.lower[i] - boxed, boxed - p.upper[i]);
    return p.IsFixed(i) ? 0 : sides_[i] == kBetween ? outside : -sides_[i] * push;
  }

  int Exchange(const Problem& p) {
    int wrong = 0;
    for (int i = 0; i < p.size; ++i) {
      const bool is_wrong = Violation(p, i) > 0;
      const Side broken = (p.IsConstraint(i) ? value_ : z_)[i] < p.lower[i] ? kLower : kUpper;
      sides_[i] = !is_wrong ? sides_[i] : sides_[i] == kBetween ? broken : kBetween;
      wrong += is_wrong;
    }
    return wrong;
  }

  Vector z_, value_, rhs_, step_, offered_;
  Sides sides_;
  std::vector<int> unknowns_;
  Lu lu_;
};

}  // namespace jaxhcp
