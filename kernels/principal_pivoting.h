// Principal pivoting on an LCP's most violated pair, with the inverse kept in product form.
//
// For a positive definite M it takes little more than a pivot for each x that leaves its bound, and
// less work in all than one factorisation. It only pivots on the diagonal, so it is an opening.
#pragma once

#include "tally.h"

namespace jaxhcp {

class PrincipalPivoting {
 public:
  // From a start at which M x + q is `value`. It leaves its last point in `x`.
  bool Run(const Problem& p, Tally& tally, const Vector& start, const Vector& value) {
    const int n = p.size, most = 2 * n + 8;
    if (etas_.columns != n) etas_.Reset(most, n), pivots_.resize(most);
    // Of each pair, the basic member has a range to reach, and the other a fixed value.
    basic_ = value, x = start, is_free_.assign(n, false);
    lower_.Resize(n), upper_.Resize(n);
    for (int i = 0; i < n; i += kLanes) {
      const Pack at = Load(x + i), far = Pack{} + kInfinity;
      Store(lower_ + i, at == Load(p.upper + i) ? -far : Pack{});
      Store(upper_ + i, at == Load(p.lower + i) ? far : Pack{});
    }
    for (int k = 0, j; k < most && (j = MostViolated(n)) >= 0 && tally.TakePivot(k); ++k) {
      double* column = etas_[k];
      for (int i = 0; i < n; i += kLanes) {
        Pack entries{};
        for (int lane = 0; lane < kLanes; ++lane) entries[lane] = p.M[std::min(i + lane, n - 1)][j];
        Store(column + i, Lanes() < double(is_free_[j] ? 0 : n - i) ? entries : Pack{});
      }
      if (is_free_[j]) Put(column, j, -1);
      for (int e = 0; e < k; ++e) AddScaled(column, column[pivots_[e]], etas_[e], n);
      if (!(column[j] > kLeastPivot + 10 * p.precision.rounding)) break;
      const double inverse = 1 / column[j], goal = Clip(basic_[j], lower_[j], upper_[j]);
      const double length = (goal - basic_[j]) * inverse;
      AddScaled(basic_, length, column, n);
      Scale(column, -inverse, n);
      Put(column, j, -inverse - 1), pivots_[k] = j;
      const bool is_free = is_free_[j] ^= 1;
      Put(basic_, j, is_free ? x[j] + length : length);
      Put(lower_, j, is_free ? p.lower[j] : goal == p.upper[j] ? -kInfinity : 0);
      Put(upper_, j, is_free ? p.upper[j] : goal == p.lower[j] ? kInfinity : 0);
      if (!is_free) x[j] = goal;
    }
    for (int i = 0; i < n; ++i) x[i] = (is_free_[i] ? basic_ : x)[i];
    return tally.Offer(x, tally.steps ? kActiveSet : kStart);
  }

  Vector x;

 private:
  static constexpr double kLeastPivot = 1e-9, kLeastViolation = 1e-15;

  int MostViolated(int n) const {
    Pack worst{}, where{}, index = Lanes();
    for (int i = 0; i < n; i += kLanes, index += kLanes) {
      const Pack at = Load(basic_ + i), gap = Max(Load(lower_ + i) - at, at - Load(upper_ + i));
      where = gap > worst ? index : where, worst = Max(gap, worst);
    }
    const double largest = Largest(worst);
    return largest > kLeastViolation ? Largest(worst == largest ? where : Pack{}) : -1;
  }

  Matrix etas_;
  Vector basic_, lower_, upper_;
  std::vector<int> pivots_;
  std::vector<char> is_free_;
};

}  // namespace jaxhcp
