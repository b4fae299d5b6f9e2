// An LCP or a QP, in the horizontal form of jaxhcp/_core/form.py.
//
// A point z holds x, and then a QP's multipliers w. Its value is [[M, −Aᵀ], [A, 0]] z + offset. The
// first `variables` pairs are lower ≤ z ≤ upper ⊥ value, and the rest are lower ≤ value ≤ upper ⊥
// z.
#pragma once

#include "dense.h"

namespace jaxhcp {

// What the type of the user's data can resolve. The first three are the stopping rule's.
struct Precision {
  double share;     // of a row's terms, which its error may reach
  double floor;     // the share of the smallest row's allowance that every row gets
  double ceiling;   // the share of the data beyond which rounding is no excuse
  double rounding;  // the share of a row's terms that rounding can leave
  double flatness;  // curvature counts as negative beyond this share of a row's entries
};

// Which bound holds a pair. Its sign is that of the push against the bound.
enum Side : signed char { kUpper = -1, kBetween = 0, kLower = 1 };
using Sides = std::vector<Side>;

struct Problem {
  bool IsConstraint(int i) const { return i >= variables; }
  bool IsFixed(int i) const { return lower[i] == upper[i]; }
  double Bound(int i, Side side) const { return side == kLower ? lower[i] : upper[i]; }
  const double* Row(int i) const { return IsConstraint(i) ? A[i - variables] : M[i]; }
  double Entry(int i, int j) const {
    if (IsConstraint(i)) return IsConstraint(j) ? 0 : A[i - variables][j];
    return IsConstraint(j) ? -A[j - variables][i] : M[i][j];
  }

  // The values that a pair's push can take: only a finite bound can push.
  double LeastPush(int i) const { return upper[i] < kInfinity ? -kInfinity : 0; }
  double MostPush(int i) const { return lower[i] > -kInfinity ? kInfinity : 0; }

  // A push that rounding left with the wrong sign would point to the pair's other bound.
  double PushOn(int i, Side side, double push) const {
    return IsFixed(i) || side * push > 0 ? push : 0;
  }

  // Which entries of the pack at i are constraints.
  auto Constraints(int i) const { return Lanes() >= double(variables - i); }

  void Project(Vector& z) const {
    const Pack zero{}, far = zero + kInfinity;
    for (int i = 0; i < size; i += kLanes) {
      const Pack low = Load(lower + i), high = Load(upper + i);
      const Pack least = Constraints(i) ? (high < far ? -far : zero) : low;
      const Pack most = Constraints(i) ? (low > -far ? far : zero) : high;
      Store(z + i, Clip(Load(z + i), least, most));
    }
  }

  // The bound whose gap is less than the push against it.
  Side SideOf(int i, double boxed, double push) const {
    if (boxed - lower[i] < push || IsFixed(i)) return kLower;
    return boxed - upper[i] > push ? kUpper : kBetween;
  }
  Side SideAt(int i, const Vector& z, const Vector& value) const {
    return IsConstraint(i) ? SideOf(i, value[i], z[i]) : SideOf(i, z[i], value[i]);
  }

  // With `terms`, it also adds up the sizes of each row's terms.
  void Evaluate(const Vector& z, Vector& value, Vector* terms = nullptr) const {
    const int n = variables;
    value = offset;
    if (terms) {
      terms->Resize(size);
      for (int i = 0; i < size; i += kLanes) Store(*terms + i, Abs(Load(offset + i)));
    }
    for (int j = 0; j < n && A.rows > 0; j += kLanes) {
      Pack sum{}, sizes{};
      for (int r = 0; r < A.rows; ++r) {
        const Pack term = z[n + r] * Load(A[r] + j);
        sum += term, sizes += Abs(term);
      }
      Store(value + j, Load(value + j) - sum);
      if (terms) Store(*terms + j, Load(*terms + j) + sizes);
    }
    for (int i = 0; i < size; ++i) {
      const double* row = Row(i);
      Pack sum{}, sizes{};
      for (int j = 0; j < n; j += kLanes) {
        const Pack term = Load(row + j) * Load(z + j);
        sum += term, sizes += Abs(term);
      }
      value[i] += Sum(sum);
      if (terms) (*terms)[i] += Sum(sizes);
    }
  }

  int variables = 0, size = 0;
  bool is_qp = false;
  Precision precision{};
  Matrix M, A;
  Vector offset, lower, upper;
  // Set by scaling: what 1 stands for in the user's units, and the value at the origin.
  Vector units, row_units, at_origin;
};

}  // namespace jaxhcp
