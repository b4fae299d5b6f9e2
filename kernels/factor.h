// The LU and Cholesky factorisations, and triangular solves.
#pragma once

#include "dense.h"

namespace jaxhcp {

enum Diagonal { kUnit, kStored };

// Solves in place with the lower triangle of the matrix whose entries are at(i, k).
template <Diagonal kDiagonal, class Entry>
void SolveLower(int n, Entry at, double* __restrict v) {
  for (int k = 0; k < n; ++k) {
    const double known = kDiagonal == kUnit ? v[k] : v[k] *= 1 / at(k, k);
    for (int i = k + 1; i < n; ++i) v[i] -= at(i, k) * known;
  }
}

// The same with the upper triangle, for the unknowns from `first` on.
template <Diagonal kDiagonal, class Entry>
void SolveUpper(int n, Entry at, double* __restrict v, int first = 0) {
  for (int k = n - 1; k >= first; --k) {
    const double known = kDiagonal == kUnit ? v[k] : v[k] *= 1 / at(k, k);
    for (int i = first; i < k; ++i) v[i] -= at(i, k) * known;
  }
}

// Overwrites `a` with L and a unit U, whose product has row order[i] of `a` as its row i. A
// singular matrix leaves entries that are not finite in every solve.
inline void FactorLu(Matrix& a, int* order) {
  const int n = a.rows;
  for (int i = 0; i < n; ++i) order[i] = i;
  // A panel is one pack wide. The columns to its right wait until it is done.
  for (int panel = 0; panel < n; panel += kLanes) {
    const int end = std::min(panel + kLanes, n);
    for (int k = panel; k < end; ++k) {
      int pivot = k;
      double largest = std::abs(a[k][k]);
      for (int i = k + 1; i < n; ++i) {
        const double size = std::abs(a[i][k]);
        pivot = size > largest ? i : pivot, largest = Max(size, largest);
      }
      std::swap(order[k], order[pivot]);
      for (int j = 0; j < n; j += kLanes) {
        const Pack moved = Load(a[pivot] + j);
        Store(a[pivot] + j, Load(a[k] + j)), Store(a[k] + j, moved);
      }
      const auto is_right = Lanes() > double(k - panel);
      const Pack row = Load(a[k] + panel), upper = is_right ? row * (1 / a[k][k]) : Pack{};
      Store(a[k] + panel, is_right ? upper : row);
      for (int i = k + 1; i < n; ++i) Store(a[i] + panel, Load(a[i] + panel) - a[i][k] * upper);
    }
    for (int i = panel; i < n && end < n; ++i) {
      double* row = a[i];
      AddRows(row, a, panel, std::min(i, end), [row](int k) { return -row[k]; }, end);
      if (i < end) Scale(row + end, 1 / row[i], n - end);
    }
  }
}

// `lu(i, k)` reads the factors. It overwrites `rhs`.
template <class Entry>
void SolveLu(int n, Entry lu, const int* order, bool is_transposed, double* rhs, double* u) {
  if (is_transposed) {
    auto transposed = [&](int i, int k) { return lu(k, i); };
    SolveLower<kUnit>(n, transposed, rhs);
    SolveUpper<kStored>(n, transposed, rhs);
    for (int i = 0; i < n; ++i) u[order[i]] = rhs[i];
  } else {
    for (int i = 0; i < n; ++i) u[i] = rhs[order[i]];
    SolveLower<kStored>(n, lu, u);
    SolveUpper<kUnit>(n, lu, u);
  }
}

struct Lu {
  void Factor() { order.resize(matrix.rows), FactorLu(matrix, order.data()); }
  void Solve(double* rhs, double* u, bool is_transposed = false) const {
    auto entry = [this](int i, int k) { return matrix[i][k]; };
    SolveLu(matrix.rows, entry, order.data(), is_transposed, rhs, u);
  }

  Matrix matrix;
  std::vector<int> order;
};

// Overwrites the upper triangle of a symmetric `a` with U, where a = UᵀU. It fails at a pivot that
// is no more than `least` times its diagonal entry.
inline bool FactorCholesky(Matrix& a, double least) {
  for (int k = 0; k < a.rows; ++k) {
    const double diagonal = a[k][k];
    const int first = RoundDown(k);
    AddRows(a[k], a, 0, k, [&](int j) { return -a[j][k]; }, first);
    if (!(a[k][k] > least * std::abs(diagonal))) return false;
    Scale(a[k] + first, 1 / std::sqrt(a[k][k]), a.rows - first);
    std::fill(a[k] + first, a[k] + k, 0.0);
  }
  return true;
}

inline void SolveCholesky(const Matrix& u, double* v) {
  SolveLower<kStored>(u.rows, [&](int i, int k) { return u[k][i]; }, v);
  SolveUpper<kStored>(u.rows, [&](int i, int k) { return u[i][k]; }, v);
}

}  // namespace jaxhcp
