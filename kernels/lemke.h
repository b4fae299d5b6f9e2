// Lemke's complementary pivoting for an LCP with any bounds, from any complementary basis.
//
// Variables are numbered x first, then w, then the path's parameter t. A covering vector puts every
// basic variable inside its bounds at t = 1, and a path that reaches t = 0 ends at a solution.
#pragma once

#include "tally.h"

namespace jaxhcp {

class Lemke {
 public:
  explicit Lemke(const Problem& p) : p_(p), n_(p.size) {}

  // Whether the path from these sides arrives. `x` is where it ends, up to a slight perturbation.
  bool Follow(const Sides& sides, Noise& noise, Tally& tally, Vector& x) {
    Start(sides, noise);
    int entering = n_, blocking = -1;
    double heading = -1;
    for (int pivots = 0; pivots < kPivotsPerUnknown * n_ + 50 && blocking != 2 * n_; ++pivots) {
      ++tally.linear_steps;
      const double* rates = tableau_[entering];
      const double least = kTiny * Max(1e-2 * Largest(rates, n_), 1);
      blocking = nonbasic_[entering];
      double limit = Limit(blocking, heading), length = heading * (limit - values_[blocking]);
      int leaving = -1;
      for (int i = 0; i < n_; ++i) {
        const double rate = heading * rates[i], end = Limit(basic_[i], rate);
        const double room = Max((end - values_[basic_[i]]) / rate, 0);
        if (std::abs(rate) > least && room < length) length = room, limit = end, leaving = i;
      }
      if (!(length < kInfinity)) {
        blocking = -1;  // a ray
        break;
      }
      for (int i = 0; i < n_; ++i) values_[basic_[i]] += length * heading * rates[i];
      values_[nonbasic_[entering]] += length * heading;
      // An x that crosses to its other bound leaves the basis as it was.
      if (leaving >= 0) blocking = basic_[leaving], Pivot(entering, leaving);
      values_[blocking] = limit;
      // The blocking variable's partner enters, away from the bound that the pair sits at.
      const int pair = blocking % n_, partner = (blocking + n_) % (2 * n_);
      entering = std::find(nonbasic_.begin(), nonbasic_.end(), partner) - nonbasic_.begin();
      heading = values_[pair] <= p_.lower[pair] ? 1 : -1;
      if (entering > n_) break;
    }
    x.Reset(n_);
    std::copy_n(+values_, n_, +x);
    return blocking == 2 * n_;
  }

 private:
  static constexpr int kPivotsPerUnknown = 20;
  // The size of the least pivot, of the shift that breaks ties, and of a proximal term.
  static constexpr double kTiny = 1e-10;

  // Where a variable stops if it moves this way.
  double Limit(int variable, double rate) const {
    const double far = rate > 0 ? kInfinity : -kInfinity;
    if (variable == 2 * n_) return rate > 0 ? far : 0;
    const int i = variable % n_;
    if (variable < n_) return rate > 0 ? p_.upper[i] : p_.lower[i];
    return values_[i] == (rate > 0 ? p_.lower[i] : p_.upper[i]) ? far : 0;
  }

  // Row k of the tableau holds the slopes of the basic variables in nonbasic variable k.
  void Pivot(int entering, int leaving) {
    double* row = tableau_[entering];
    const double pivot = row[leaving];
    for (int k = 0; k < tableau_.rows; ++k) {
      const double factor = tableau_[k][leaving] / pivot;
      if (k == entering || factor == 0) continue;
      AddScaled(tableau_[k], -factor, row, n_);
      tableau_[k][leaving] = -factor;
    }
    Scale(row, 1 / pivot, n_);
    row[leaving] = 1 / pivot;
    std::swap(basic_[leaving], nonbasic_[entering]);
  }

  void Start(const Sides& sides, Noise& noise) {
    tableau_.Reset(n_ + 1, n_), values_.Reset(2 * n_ + 1);
    basic_.resize(n_), nonbasic_.assign(n_ + 1, 2 * n_);
    for (int i = 0; i < n_; ++i) {
      basic_[i] = n_ + i, nonbasic_[i] = i;
      values_[i] = sides[i] ? p_.Bound(i, sides[i]) : 0;
      for (int k = 0; k < n_; ++k) tableau_[k][i] = p_.M[i][k] + (i == k && !sides[i]) * kTiny;
    }
    // The last row carries the basic variables' values at t = 0 until it becomes the cover.
    double* cover = tableau_[n_];
    for (int i = 0; i < n_; ++i) cover[i] = p_.offset[i] + Dot(p_.M[i], values_, n_);
    for (int k = 0; k < n_; ++k) {
      int leaving = -1;
      for (int i = 0; i < n_ && !sides[k]; ++i) {
        if (sides[i] || basic_[i] < n_) continue;
        if (leaving < 0 || std::abs(tableau_[k][i]) > std::abs(tableau_[k][leaving])) leaving = i;
      }
      if (leaving >= 0) Pivot(k, leaving);
    }
    double size = 0;
    for (int i = 0; i < n_; ++i) {
      size =
          Max(std::abs(cover[i] - Clip(cover[i], Limit(basic_[i], -1), Limit(basic_[i], 1))), size);
    }
    for (int i = 0; i < n_; ++i) {
      const double lower = Limit(basic_[i], -1), upper = Limit(basic_[i], 1), goal = cover[i];
      const double way = std::isfinite(lower) - std::isfinite(upper), random = noise();
      const bool is_two_sided = std::isfinite(upper - lower);
      cover[i] = is_two_sided ? lower + random * (upper - lower) - goal : way * size * (1 + random);
      if (is_two_sided && goal > lower && goal < upper) cover[i] = 0;
      if (is_two_sided && cover[i] != 0) cover[i] = Clip(cover[i], -2 * size, 2 * size);
      values_[basic_[i]] = goal + cover[i] + way * size * kTiny * noise();
    }
    values_[2 * n_] = 1;
  }

  const Problem& p_;
  const int n_;
  Matrix tableau_;
  Vector values_;
  std::vector<int> basic_, nonbasic_;
};

}  // namespace jaxhcp
