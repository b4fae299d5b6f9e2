// A derivative's linear solve: by LU, or the least-squares solution of least norm if it is
// singular.
#pragma once

#include "factor.h"

namespace jaxhcp {

class LeastSquares {
 public:
  // Singular values below `cutoff` times the size of a typical row count as zero.
  template <class T>
  void Factor(const T* entries, int n, bool is_transposed, double cutoff) {
    matrix_.Read(entries, n, n);
    n_ = n, is_transposed_ = is_transposed;
    double squared = 0;
    for (int i = 0; i < n; ++i) squared += Dot(matrix_[i], matrix_[i], n);
    size_ = std::sqrt(squared / n);
    FactorCore(cutoff * size_);
    is_regular_ = !std::isfinite(size_) || cutoff * size_ * InverseNorm() < 1;
    // The margin covers the error in the estimate that found the matrix singular.
    if (!is_regular_) Decompose(2 * cutoff * size_);
  }

  double size() const { return size_; }

  template <class T>
  void Solve(const T* rhs, T* u) {
    v_.Reset(n_);
    std::copy_n(rhs, n_, +v_);
    const bool is_zero = std::all_of(rhs, rhs + n_, [](T entry) { return entry == 0; });
    if (!is_zero) is_regular_ ? SolveRegular(is_transposed_) : SolveSingular();
    std::copy_n(+v_, n_, u);
  }

 private:
  // A slack pair's column holds only its diagonal entry, so it stays out of the factors.
  void FactorCore(double least) {
    v_.Reset(n_), core_.clear(), slack_.clear();
    for (int i = 0; i < n_; ++i) {
      const double before = v_[i];
      for (int j = 0; j < n_; j += kLanes) Store(v_ + j, Load(v_ + j) + Abs(Load(matrix_[i] + j)));
      v_[i] = before;
    }
    for (int j = 0; j < n_; ++j) {
      (v_[j] == 0 && std::abs(matrix_[j][j]) > least ? slack_ : core_).push_back(j);
    }
    const int k = core_.size();
    lu_.matrix.Reset(k, k);
    for (int i = 0; i < k; ++i) {
      for (int j = 0; j < k; ++j) lu_.matrix[i][j] = matrix_[core_[i]][core_[j]];
    }
    lu_.Factor();
  }

  // A pivot that is only rounding error leaves a small residual too, so take an inverse iteration.
  double InverseNorm() {
    const int k = core_.size();
    rhs_.Reset(k), u_.Reset(k);
    Noise noise;
    for (int i = 0; i < k; ++i) rhs_[i] = noise() - 0.5;
    lu_.Solve(rhs_, u_);
    const double before = Dot(u_, u_, k);
    lu_.Solve(u_, rhs_, true);
    return k ? std::sqrt(Dot(rhs_, rhs_, k) / before) : 0;
  }

  void SolveRegular(bool is_transposed) {
    const int k = core_.size();
    rhs_.Reset(n_), u_.Reset(n_);
    if (is_transposed) {
      for (int i : slack_) {
        const double known = v_[i] / matrix_[i][i];
        AddScaled(v_, -known, matrix_[i], n_);
        v_[i] = known;
      }
    }
    for (int i = 0; i < k; ++i) rhs_[i] = v_[core_[i]];
    lu_.Solve(rhs_, u_, is_transposed);
    rhs_.Reset(n_);
    for (int i = 0; i < k; ++i) v_[core_[i]] = rhs_[core_[i]] = u_[i];
    if (!is_transposed) {
      for (int i : slack_) v_[i] = (v_[i] - Dot(matrix_[i], rhs_, n_)) / matrix_[i][i];
    }
  }

  // The matrix is leftᵀ · triangle · right, where `left` and `right` have orthonormal rows.
  void Decompose(double least) {
    for (int i = 0; i < n_ && is_transposed_; ++i) {
      for (int j = 0; j < i; ++j) std::swap(matrix_[i][j], matrix_[j][i]);
    }
    left_.Reset(n_, n_), right_.Reset(n_, n_), v_.Reset(n_);
    // Gram and Schmidt's method, which takes the longest remaining row first.
    for (rank_ = 0; rank_ < n_; ++rank_) {
      for (int i = 0; i < n_; ++i) v_[i] = Dot(matrix_[i], matrix_[i], n_);
      const int longest = std::max_element(+v_, v_ + n_) - v_;
      if (!(std::sqrt(v_[longest]) > least)) break;
      AddScaled(right_[rank_], 1 / std::sqrt(v_[longest]), matrix_[longest], n_);
      for (int i = 0; i < n_; ++i) left_[rank_][i] = Remove(right_[rank_], matrix_[i]);
    }
    triangle_.Reset(rank_, rank_);
    for (int k = 0; k < rank_; ++k) {
      triangle_[k][k] = std::sqrt(Dot(left_[k], left_[k], n_));
      Scale(left_[k], 1 / triangle_[k][k], n_);
      for (int j = k + 1; j < rank_; ++j) triangle_[k][j] = Remove(left_[k], left_[j]);
    }
  }

  // Takes a unit vector's component out of v, and returns it.
  double Remove(const double* unit, double* v) const {
    const double component = Dot(unit, v, n_);
    AddScaled(v, -component, unit, n_);
    return component;
  }

  // In this order the steps are stable although the rows lose orthogonality (Björck and Paige).
  void SolveSingular() {
    u_.Reset(n_);
    for (int k = 0; k < rank_; ++k) u_[k] = Remove(left_[k], v_);
    SolveUpper<kStored>(rank_, [&](int i, int k) { return triangle_[i][k]; }, u_);
    v_.Reset(n_);
    for (int k = rank_ - 1; k >= 0; --k) {
      AddScaled(v_, u_[k] - Dot(right_[k], v_, n_), right_[k], n_);
    }
  }

  int n_ = 0, rank_ = 0;
  bool is_transposed_ = false, is_regular_ = false;
  double size_ = 0;
  Matrix matrix_, left_, triangle_, right_;
  Lu lu_;
  std::vector<int> core_, slack_;
  Vector v_, rhs_, u_;
};

}  // namespace jaxhcp
