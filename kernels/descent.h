// A local minimum of a nonconvex QP. Proximal steps, which are convex QPs, choose a face of the
// feasible set. A walk on that face then follows negative curvature, or else Newton's direction.
#pragma once

#include <tuple>

#include "dual_active_set.h"

namespace jaxhcp {

class Descent {
 public:
  Descent(const Problem& p, Tally& tally) : p_(p), tally_(tally), n_(p.variables), flat_(p.size) {
    for (int i = 0; i < n_; ++i) flat_[i] = p.precision.flatness * Max(Largest(p.M[i], n_), 1e-3);
  }

  Status Run(const Vector& start) {
    DualActiveSet proximal;
    // Gershgorin's bound on the eigenvalues is less than 4 n, since the entries are scaled.
    for (double shift = 1e-3; !proximal.Open(p_, shift, start); shift *= 4) {
      if (shift > 1e6 * n_) return kStalled;
    }
    x_ = start;
    for (int trip = 0; trip < kMostSteps; ++trip) {
      const Status status = proximal.Minimise(x_, 0, tally_);
      tally_.Forget();
      const bool is_stationary = tally_.Offer(proximal.z, kDescent);
      if (status != kSuccess) return status;
      x_ = proximal.z;
      const Walk walk = WalkOnFace(proximal);
      if (walk == kEndless) return kUnbounded;
      if (is_stationary && walk == kLevel) return kSuccess;
    }
    return kStalled;
  }

 private:
  static constexpr int kMostSteps = 300;
  // A multiplier, a gap or a slope below this counts as zero.
  static constexpr double kSlight = 1e-9;

  enum Walk { kLevel, kDownhill, kEndless };  // whether it met negative curvature that it could use

  Walk WalkOnFace(const DualActiveSet& proximal) {
    basis_.Reset(n_, n_), held_ = 0, is_held_.assign(p_.A.rows, false);
    for (int i = 0; i < n_; ++i) basis_[i][i] = 1;
    for (int r = 0; r < p_.A.rows; ++r) {
      if (p_.IsFixed(n_ + r) || std::abs(proximal.z[n_ + r]) > kSlight) Hold(r);
    }
    Walk walk = kLevel;
    for (int trip = 0; trip <= p_.A.rows && held_ < n_; ++trip) {
      ++tally_.linear_steps;
      Vector gradient(n_), image(n_);
      for (int i = 0; i < n_; ++i) gradient[i] = p_.offset[i] + Dot(p_.M[i], x_, n_);
      const bool is_negative = FindDirection(gradient);
      const double length = Largest(direction_, n_);
      if (!(length > 0)) break;
      Scale(direction_, (Dot(gradient, direction_, n_) > 0 ? -1 : 1) / length, n_);
      for (int i = 0; i < n_; ++i) image[i] = Dot(p_.M[i], direction_, n_);
      const double slope = Dot(gradient, direction_, n_), curvature = Dot(image, direction_, n_);
      const bool is_level = -slope <= kSlight * Max(Largest(gradient, n_), 1);
      auto [room, blocking] = Room();
      if (is_negative && is_level && room <= kSlight) {
        Scale(direction_, -1, n_);
        std::tie(room, blocking) = Room();
      }
      double wanted = curvature > p_.precision.rounding ? -slope / curvature : kInfinity;
      if (!is_negative && is_level) wanted = std::min(wanted, length);
      if (std::min(wanted, room) == kInfinity) return kEndless;
      AddScaled(x_, std::min(wanted, room), direction_, n_);
      if (is_negative && room > kSlight) walk = kDownhill;
      if (wanted < room) break;
      Hold(blocking);
    }
    return walk;
  }

  // The rows of the basis from `held_` on span the face.
  void Hold(int r) {
    Vector components(n_), work;
    for (int k = held_; k < n_; ++k) components[k] = Dot(basis_[k], p_.A[r], n_);
    is_held_[r] = true;
    if (Largest(components, n_) > kSlight) Reflect(basis_, held_++, components, work);
  }

  // Makes the face's directions conjugate, one by one. True at the first of negative curvature.
  bool FindDirection(const Vector& gradient) {
    Matrix directions = basis_, images(n_, n_);
    direction_.Reset(n_);
    for (int k = held_; k < n_; ++k) {
      double *d = directions[k], *image = images[k];
      for (int j = held_; j < k; ++j) AddScaled(d, -Dot(images[j], d, n_), directions[j], n_);
      for (int i = 0; i < n_; ++i) image[i] = Dot(p_.M[i], d, n_) + flat_[i] * d[i];
      const double curvature = Dot(d, image, n_);
      if (!(curvature > 0)) return std::copy_n(d, n_, +direction_), true;
      Scale(image, 1 / curvature, n_);
      AddScaled(direction_, -Dot(gradient, d, n_) / curvature, d, n_);
    }
    return false;
  }

  // How far x can move along the direction, and the row that stops it.
  std::pair<double, int> Room() const {
    std::pair<double, int> nearest{kInfinity, -1};
    for (int r = 0; r < p_.A.rows; ++r) {
      const double rate = Dot(p_.A[r], direction_, n_);
      if (is_held_[r] || std::abs(rate) <= 1e-12) continue;
      const double gap = p_.Bound(n_ + r, rate < 0 ? kLower : kUpper) - Dot(p_.A[r], x_, n_);
      nearest = std::min(nearest, {Max(gap / rate, 0), r});
    }
    return nearest;
  }

  const Problem& p_;
  Tally& tally_;
  const int n_;
  int held_ = 0;
  Vector flat_, x_, direction_;
  Matrix basis_;
  std::vector<char> is_held_;
};

}  // namespace jaxhcp
