// Goldfarb and Idnani's dual active-set method, for a QP whose P + shift·I is positive definite.
//
// With that matrix as UᵀU, the tableau is QᵀU⁻ᵀAᵀ: a column for each constraint. Q is never stored.
// It makes the columns of the working set an upper triangle R, so the rows of the tableau below R
// are the directions in which x is still free.
#pragma once

#include "factor.h"
#include "tally.h"

namespace jaxhcp {

class DualActiveSet {
 public:
  // False unless the shifted P is positive definite. The working set is then the equalities and the
  // rows that have multipliers in `start`.
  bool Open(const Problem& problem, double shift, const Vector& start) {
    const Problem& p = *(p_ = &problem);
    n_ = p.variables, m_ = p.size - n_, shift_ = shift, factor_ = p.M;
    for (int i = 0; i < n_; ++i) factor_[i][i] += shift;
    if (!FactorCholesky(factor_, p.precision.rounding)) return false;
    tableau_.Reset(n_, m_), lengths_.Reset(m_);
    for (int r = 0; r < m_; ++r) {
      for (int i = 0; i < n_; ++i) tableau_[i][r] = p.A[r][i];
    }
    for (int i = 0; i < n_; ++i) {
      double* row = tableau_[i];
      AddRows(row, tableau_, 0, i, [&](int k) { return -factor_[k][i]; });
      Scale(row, 1 / factor_[i][i], m_);
      for (int r = 0; r < m_; r += kLanes) {
        Store(lengths_ + r, Load(lengths_ + r) + Load(row + r) * Load(row + r));
      }
    }
    for (int r = 0; r < m_; ++r) lengths_[r] = std::sqrt(lengths_[r]);
    z.Reset(p.size), column_.Reset(n_), sides_.assign(m_, kBetween), working_.clear();
    // A redundant equality bears the others' rounding, so it should be one with a large value.
    fixed_.clear();
    for (int r = 0; r < m_; ++r) {
      if (p.IsFixed(n_ + r)) fixed_.emplace_back(std::abs(p.lower[n_ + r]), r);
    }
    std::sort(fixed_.begin(), fixed_.end());
    for (const auto& [value, r] : fixed_) TryToHold(r, kLower);
    equalities_ = working_.size();
    for (int r = 0; r < m_; ++r) {
      const Side side = start[n_ + r] > 0 ? kLower : kUpper;
      if (start[n_ + r] != 0 && !p.IsFixed(n_ + r)) TryToHold(r, side);
    }
    return true;
  }

  // Minimises the objective plus shift·‖x − centre‖²/2, from the present working set. Another call
  // refines the answer. A row may be violated by `tolerance` times the size of x.
  Status Minimise(const Vector& centre, double tolerance, Tally& tally) {
    if (!tally.TakeStep()) return kMaxSteps;
    tally_ = &tally, pivots_ = 0, is_waived_.assign(m_, false);
    Settle(centre);
    for (int at; (at = WrongestMultiplier()) >= 0; Settle(centre)) Release(at), ++pivots_;
    Status status = kSuccess;
    const int before = pivots_;
    const double least = Max(tolerance * Largest(z, n_), 1e-15 * reach_);
    for (int r; status == kSuccess && (r = MostViolated(least)) >= 0;) status = Enforce(r);
    if (pivots_ > before) Settle(centre);
    for (int r : working_) z[n_ + r] = p_->PushOn(n_ + r, sides_[r], z[n_ + r]);
    return status;
  }

  Vector z;

 private:
  // Below this share of its length, what a row adds to the working set may be rounding error.
  static constexpr double kDependent = 1e-13, kNearlyDependent = 1e-3;
  static constexpr int kPivotsPerRow = 5;

  int Held() const { return working_.size(); }
  double Bound(int r) const { return p_->Bound(n_ + r, sides_[r]); }
  auto Triangle() const {
    return [this](int i, int k) { return tableau_[i][working_[k]]; };
  }

  // Copies a row's column, and returns the squared length of its free part.
  double ReadColumn(int r) {
    double squared = 0;
    for (int i = 0; i < n_; ++i) column_[i] = tableau_[i][r];
    for (int i = Held(); i < n_; ++i) squared += column_[i] * column_[i];
    return squared;
  }

  // After `ReadColumn(r)`. Sets `rates_` from `first` on to the combination of held rows that is
  // nearest to row r, and returns what rounding of their data can leave of the difference.
  double Combine(int r, int first) {
    rates_ = column_;
    SolveUpper<kStored>(Held(), Triangle(), rates_, first);
    double terms = lengths_[r];
    for (int j = first; j < Held(); ++j) terms += std::abs(rates_[j]) * lengths_[working_[j]];
    return Max(p_->precision.rounding, kDependent) * terms;
  }

  // To hold a row that only rounding sets apart from the others would take huge multipliers.
  void TryToHold(int r, Side side) {
    const double free = std::sqrt(ReadColumn(r));
    if (free > kNearlyDependent * lengths_[r] || free > 10 * Combine(r, 0)) Hold(r, side);
  }

  // After `ReadColumn(r)`.
  void Hold(int r, Side side) {
    Reflect(tableau_, Held(), column_, work_);
    for (int i = Held() + 1; i < n_; ++i) tableau_[i][r] = 0;
    working_.push_back(r), sides_[r] = side;
  }

  // Givens rotations mend the triangle.
  void Release(int at) {
    sides_[working_[at]] = kBetween, z[n_ + working_[at]] = 0;
    working_.erase(working_.begin() + at);
    is_waived_.assign(m_, false);  // since they may have depended on this row
    for (int k = at; k < Held(); ++k) {
      double *upper = tableau_[k], *lower = tableau_[k + 1];
      const double a = upper[working_[k]], b = lower[working_[k]];
      const double per_length = 1 / std::sqrt(a * a + b * b);
      const double c = a * per_length, s = b * per_length;
      for (int r = 0; r < m_; r += kLanes) {
        const Pack u = Load(upper + r), l = Load(lower + r);
        Store(upper + r, c * u + s * l), Store(lower + r, c * l - s * u);
      }
      lower[working_[k]] = 0;
    }
  }

  // A Newton step from z to the minimum on the working set.
  void Settle(const Vector& centre) {
    const Problem& p = *p_;
    const int k = Held();
    ++tally_->linear_steps;
    work_.Reset(n_), values_.Reset(m_);
    for (int i = 0; i < n_; ++i) {
      work_[i] = -Dot(p.M[i], z, n_) - p.offset[i] - shift_ * (z[i] - centre[i]);
    }
    for (int r : working_) AddScaled(work_, z[n_ + r], p.A[r], n_);
    Move();
    reach_ = Largest(z, n_);
    if (k > 0) {
      for (int j = 0; j < k; ++j) column_[j] = Bound(working_[j]) - Dot(p.A[working_[j]], z, n_);
      SolveLower<kStored>(k, [&](int i, int j) { return tableau_[j][working_[i]]; }, column_);
      SolveUpper<kStored>(k, Triangle(), column_);
      work_.Reset(n_);
      for (int j = 0; j < k; ++j) {
        z[n_ + working_[j]] += column_[j];
        AddScaled(work_, column_[j], p.A[working_[j]], n_);
      }
      Move();
    }
    for (int r = 0; r < m_; ++r) values_[r] = sides_[r] ? Bound(r) : Dot(p.A[r], z, n_);
  }

  // Moves x as the force in `work_` does.
  void Move() {
    SolveCholesky(factor_, work_);
    for (int i = 0; i < n_; ++i) z[i] += work_[i];
  }

  int WrongestMultiplier() const {
    int at = -1;
    double worst = 0;
    for (int j = equalities_; j < Held(); ++j) {
      const int r = working_[j];
      const double push = p_->IsFixed(n_ + r) ? 0 : sides_[r] * z[n_ + r] * lengths_[r];
      if (push < worst) worst = push, at = j;
    }
    return at;
  }

  int MostViolated(double least) const {
    int row = -1;
    double worst = 0, length = 1;
    for (int r = 0; r < m_; ++r) {
      const double gap = Max(p_->lower[n_ + r] - values_[r], values_[r] - p_->upper[n_ + r]);
      if (gap * length >= worst * lengths_[r] && gap > least && !sides_[r] && !is_waived_[r]) {
        worst = gap, length = lengths_[r], row = r;
      }
    }
    return row;
  }

  // Raises a violated row's multiplier until the row holds, and releases rows whose own reach zero.
  Status Enforce(int r) {
    const Side side = values_[r] < p_->lower[n_ + r] ? kLower : kUpper;
    for (double push = 0;;) {
      if (pivots_ > kPivotsPerRow * p_->size) return kStalled;
      if (!tally_->TakePivot(pivots_++)) return kMaxSteps;
      const int k = Held();
      const double squared = ReadColumn(r), free = std::sqrt(squared);
      const double gap = side * (p_->Bound(n_ + r, side) - values_[r]);
      const bool is_apart = free > kNearlyDependent * lengths_[r];
      // Each held row's multiplier falls at its rate. Those of equalities block nothing.
      const double noise = Combine(r, is_apart ? equalities_ : 0);
      if (!is_apart) {
        const Conflict conflict = Examine(r, side, gap);
        if (conflict == kProved) return kInfeasible;
        if (conflict == kSlight && push == 0) return is_waived_[r] = true, kSuccess;
      }
      double length = is_apart || free > noise ? gap / squared : kInfinity;
      int blocking = -1;
      for (int j = equalities_; j < k; ++j) {
        const int held = working_[j];
        const double rate = p_->IsFixed(n_ + held) ? 0 : side * sides_[held] * rates_[j];
        const double room = Max(sides_[held] * z[n_ + held], 0);
        if (rate * lengths_[held] > (is_apart ? 0 : noise) && room < length * rate) {
          length = room / rate, blocking = j;
        }
      }
      if (!(length < kInfinity)) return is_waived_[r] = true, kSuccess;
      push += side * length;
      for (int j = equalities_; j < k; ++j) z[n_ + working_[j]] -= side * length * rates_[j];
      AddRows(values_, tableau_, k, n_, [&](int i) { return side * length * column_[i]; });
      if (blocking < 0) return z[n_ + r] = push, Hold(r, side), kSuccess;
      Release(blocking);
    }
  }

  enum Conflict { kNone, kSlight, kProved };

  // Row r is nearly a combination of held rows. That is a Farkas proof if the slopes cancel, up to
  // rounding or for every x of plausible size, and the bounds contradict each other.
  Conflict Examine(int r, Side side, double gap) {
    const Problem& p = *p_;
    Vector slopes(n_), terms(n_), entries(n_);
    double margin = 0, bounds = 0, largest = 0;
    auto weigh = [&](int row, double weight) {
      const double bound = p.Bound(n_ + row, weight > 0 ? kLower : kUpper);
      if (weight == 0 || std::isinf(bound)) return;
      margin += weight * bound, bounds += std::abs(weight * bound);
      largest = Max(largest, std::abs(weight));
      for (int i = 0; i < n_; ++i) {
        slopes[i] += weight * p.A[row][i], terms[i] += std::abs(weight * p.A[row][i]);
        entries[i] = Max(entries[i], std::abs(p.A[row][i]));
      }
    };
    weigh(r, side);
    for (int j = 0; j < Held(); ++j) weigh(working_[j], -side * rates_[j]);
    const double rounding = Max(p.precision.rounding, kDependent);
    double leak = 0;
    bool cancels = true;
    for (int i = 0; i < n_; ++i) {
      const bool is_noise = std::abs(slopes[i]) <= rounding * Max(terms[i], largest * entries[i]);
      leak += std::abs(slopes[i]) * (is_noise ? 4 : Max(0.1 / rounding, 1e7));
      cancels &= is_noise;
    }
    const double slight = p.precision.share * bounds + Max(rounding, 1e-10) * largest;
    if (margin > slight + leak) return kProved;
    return cancels && margin > -rounding * (bounds + largest) && gap <= slight ? kSlight : kNone;
  }

  const Problem* p_ = nullptr;
  Tally* tally_ = nullptr;
  int n_ = 0, m_ = 0, equalities_ = 0, pivots_ = 0;
  double shift_ = 0, reach_ = 0;
  Matrix factor_, tableau_;
  Vector lengths_, values_, column_, rates_, work_;
  std::vector<std::pair<double, int>> fixed_;
  Sides sides_;
  std::vector<int> working_;
  std::vector<char> is_waived_;
};

}  // namespace jaxhcp
