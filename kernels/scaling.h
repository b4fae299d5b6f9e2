// Ruiz's equilibration, by powers of two so that nothing rounds.
#pragma once

#include "problem.h"

namespace jaxhcp {

// The binary exponent of a positive finite number, and 0 for any other.
inline int Exponent(double v) {
  uint64_t bits;
  std::memcpy(&bits, &v, sizeof(bits));
  const int biased = bits >> 52;
  return biased > 0 && biased < 2047 ? biased - 1023 : 0;
}

inline double PowerOfTwo(int exponent) {
  const uint64_t bits = uint64_t(std::clamp(exponent, -1022, 1023) + 1023) << 52;
  double v;
  std::memcpy(&v, &bits, sizeof(v));
  return v;
}

class Scaling {
 public:
  // Brings the problem's entries, and what its origin violates, to a size of about 1. False if an
  // entry is not finite.
  bool Apply(Problem& p) {
    p.units.Resize(p.size), p.row_units.Resize(p.size);
    for (int i = 0; i < p.size; i += kLanes) {
      Store(p.units + i, Pack{} + 1), Store(p.row_units + i, Pack{} + 1);
    }
    if (!Measure(p) || !AllFinite(p.offset, p.size)) return false;
    if (p.is_qp) WeighObjective(p);
    for (int sweep = 0; sweep < kSweeps && Correct(p); ++sweep) Measure(p);
    for (int i = 0; i < p.size; i += kLanes) {
      const Pack per_row = 1 / Load(p.row_units + i);
      const Pack per_bound = p.Constraints(i) ? per_row : 1 / Load(p.units + i);
      Store(p.offset + i, Load(p.offset + i) * per_row);
      for (Vector* bound : {&p.lower, &p.upper}) Store(*bound + i, Load(*bound + i) * per_bound);
    }
    Normalise(p);
    return true;
  }

 private:
  static constexpr int kSweeps = 10;

  // The largest entry in each row of M and A, and in each column of the two together.
  bool Measure(const Problem& p) {
    rows_.Resize(p.size), columns_.Reset(p.size);
    Pack zeros{};
    for (int i = 0; i < p.size; ++i) {
      const double* row = p.Row(i);
      Pack largest{}, sum{};
      for (int j = 0; j < p.variables; j += kLanes) {
        const Pack sizes = Abs(Load(row + j));
        largest = Max(largest, sizes), sum += sizes;
        Store(columns_ + j, Max(Load(columns_ + j), sizes));
      }
      rows_[i] = Largest(largest), zeros += 0 * sum;
    }
    return Sum(zeros) == 0;
  }

  // One sweep, or false if every row and column that has an entry is within a factor of 8 from 1.
  bool Correct(Problem& p) {
    const int n = p.variables;
    Pack is_off{};
    for (int i = 0; i < p.size; i += kLanes) {
      const Pack rows = Load(rows_ + i), columns = p.Constraints(i) ? rows : Load(columns_ + i);
      for (const Pack size : {columns, p.is_qp ? columns : rows}) {
        is_off = ((size > 8) | ((size < 0.125) & (size > 0))) ? Pack{} + 1 : is_off;
      }
    }
    if (Sum(is_off) == 0) return false;
    for (int i = 0; i < p.size; ++i) {
      const int column = -Exponent(i < n ? columns_[i] : rows_[i]) / 2;
      const int row = p.is_qp ? column : -Exponent(rows_[i]) / 2;  // P stays symmetric
      rows_[i] = PowerOfTwo(row), columns_[i] = PowerOfTwo(column);
      p.row_units[i] *= PowerOfTwo(-row), p.units[i] *= columns_[i];
    }
    for (int i = 0; i < p.size; ++i) {
      double* row = i < n ? p.M[i] : p.A[i - n];
      for (int j = 0; j < n; j += kLanes) {
        Store(row + j, Load(row + j) * rows_[i] * Load(columns_ + j));
      }
    }
    return true;
  }

  // The exponent of the geometric mean, without entries that are zero but for rounding.
  static int Typical(const double* sizes, int count, int otherwise) {
    double least = 0;
    for (int i = 0; i < count; ++i) least = Max(1e-10 * std::abs(sizes[i]), least);
    int sum = 0, counted = 0;
    for (int i = 0; i < count; ++i) {
      if (std::abs(sizes[i]) > least) sum += Exponent(std::abs(sizes[i])), ++counted;
    }
    return counted ? sum / counted : otherwise;
  }

  // The exponent of how far x moves to reach a constraint's bound.
  int Length(const Problem& p) {
    travels_.clear();
    for (int i = p.variables; i < p.size; ++i) {
      for (double bound : {p.lower[i], p.upper[i]}) {
        const double travel = std::abs(bound) / rows_[i];
        if (travel > 0 && travel < kInfinity) travels_.push_back(travel);
      }
    }
    // A bound stands for none if it is far beyond both 1 and the lowest quarter of them.
    constexpr double kFar = 1e8;
    auto is_beyond = [](double limit) { return [limit](double travel) { return travel > limit; }; };
    auto end = travels_.end();
    if (std::any_of(travels_.begin(), end, is_beyond(kFar))) {
      const auto low = travels_.begin() + (travels_.size() - 1) / 4;
      std::nth_element(travels_.begin(), low, end);
      end = std::remove_if(travels_.begin(), end, is_beyond(kFar * Clip(*low, 1, kFar)));
    }
    return Typical(travels_.data(), end - travels_.begin(), 0);
  }

  // No scaling of entries can decide the objective's weight against the constraints.
  void WeighObjective(Problem& p) {
    const int n = p.variables;
    const int length = Length(p);
    constexpr int kNone = -10000;
    const int weight =
        std::max(Typical(rows_, n, kNone), Typical(p.offset, n, kNone + length) - length);
    if (weight == kNone || weight == 0) return;
    for (int i = 0; i < n; ++i) Scale(p.M[i], PowerOfTwo(-weight), n);
    for (int i = 0; i < p.size; ++i) (i < n ? p.row_units : p.units)[i] = PowerOfTwo(weight);
    Measure(p);
  }

  void Normalise(Problem& p) {
    Vector& origin = columns_;
    origin.Reset(p.size);
    p.Project(origin);
    Largest(origin, p.size) > 0 ? p.Evaluate(origin, p.at_origin) : void(p.at_origin = p.offset);
    Pack sizes{};
    for (int i = 0; i < p.size; i += kLanes) {
      const Pack lower = Load(p.lower + i), upper = Load(p.upper + i);
      const Pack x = Load(origin + i), value = Load(p.at_origin + i);
      const Pack unmet = x == (value > 0 ? lower : upper) ? Pack{} : value;
      sizes = Max(sizes, Max(Abs(x), Abs(p.Constraints(i) ? Clip(value, lower, upper) : unmet)));
    }
    const double unit = PowerOfTwo(Exponent(Largest(sizes))), inverse = 1 / unit;
    for (Vector* v : {&p.units, &p.row_units}) Scale(*v, unit, p.size);
    for (Vector* v : {&p.offset, &p.lower, &p.upper, &p.at_origin}) Scale(*v, inverse, p.size);
  }

  Vector rows_, columns_;
  std::vector<double> travels_;
};

}  // namespace jaxhcp
