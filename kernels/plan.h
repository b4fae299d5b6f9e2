// The default solve of one LCP or QP: the fastest method that suits it, and then the fallbacks.
#pragma once

#include "block_pivoting.h"
#include "certificate.h"
#include "descent.h"
#include "interior_point.h"
#include "lemke.h"
#include "principal_pivoting.h"
#include "scaling.h"
#include "semismooth.h"

namespace jaxhcp {

class Plan {
 public:
  // The caller fills in `problem` and `start`. This scales both, and leaves its point in `tally`.
  Status Run(double tol, int max_steps) {
    const Status fault = BoundsFault();
    const bool is_finite = scaling_.Apply(problem), is_cold = Largest(start, problem.size) == 0;
    tally.Open(problem, tol, max_steps);
    may_be_saddle = false;
    if (fault != kSuccess || !is_finite) {
      tally.best.Reset(problem.size);
      return fault != kSuccess ? fault : kInvalidData;
    }
    for (int i = 0; i < problem.size && !is_cold; ++i) start[i] /= problem.units[i];
    problem.Project(start);
    tally.best = start;
    if (!is_cold) tally.Offer(start, kStart);
    const Status status = problem.is_qp ? SolveQp() : SolveLcp(is_cold);
    if (status != kSuccess && is_cold) tally.Offer(start, kStart);
    return status == kStalled && !tally.HasSteps() ? kMaxSteps : status;
  }

  Problem problem;
  Vector start;
  Tally tally;
  bool may_be_saddle = false;

 private:
  // The weights of proximal terms: for redundant rows, and for a P that is only semidefinite.
  static constexpr double kRedundancy = 1e-10, kSemidefinite = 1e-6;
  static constexpr int kRefinements = 3, kProximalSteps = 12, kFreshStarts = 4, kRounds = 12,
                       kPaths = 12;
  // Beyond this many variables, an LP takes so many pivots that interior steps are faster.
  static constexpr int kLargestProximal = 150;

  Status BoundsFault() const {
    Pack faults{};
    for (int i = 0; i < problem.size; i += kLanes) {
      const Pack lower = Load(problem.lower + i), upper = Load(problem.upper + i);
      const auto is_crossed = (lower > upper) | (lower == kInfinity) | (upper == -kInfinity);
      const auto is_nan = (lower != lower) | (upper != upper);
      faults += is_nan ? lower + upper : is_crossed ? Pack{} + 1 : Pack{};
    }
    if (std::isnan(Sum(faults)) || !AllFinite(start, problem.size)) return kInvalidData;
    return Sum(faults) > 0 ? kCrossedBounds : kSuccess;
  }

  Status SolveLcp(bool is_cold) {
    if (is_cold ? opening_.Run(problem, tally, start, problem.at_origin) : tally.IsSolved()) {
      return kSuccess;
    }
    if (pivoting_.Run(problem, tally, is_cold ? opening_.x : start, 0, kActiveSet)) return kSuccess;
    if (!tally.HasSteps()) return kMaxSteps;
    if (FromInside(1)) return kSuccess;
    if (IsInfeasible(problem)) return kInfeasible;
    noise_ = Noise();
    if (ByNewton(tally.best) || FromInside(kFreshStarts) || ByNewton(start)) return kSuccess;
    for (int round = 0; round < kRounds; ++round) {
      if (AlongPaths(kPaths * round) || ByNewton(RandomStart(round))) return kSuccess;
    }
    return kStalled;
  }

  Status SolveQp() {
    const bool is_definite = dual_.Open(problem, 0, start);
    if (!is_definite && !IsConvex()) {
      const Status status = Descent(problem, tally).Run(start);
      may_be_saddle = status != kSuccess;
      return status;
    }
    Status status = tally.IsSolved() ? kSuccess : kStalled;
    if (status == kStalled && is_definite) status = ByDualSteps(kRefinements);
    const bool is_large = problem.variables > kLargestProximal;
    if (status == kStalled && !is_large) status = ByProximalSteps();
    if (status != kStalled) return status;
    if (IsInfeasible(problem)) return kInfeasible;
    if (IsUnbounded(problem)) return kUnbounded;
    return FromInside(kFreshStarts) ? kSuccess : is_large ? ByProximalSteps() : kStalled;
  }

  // In float32, a semidefinite P can have eigenvalues further below zero than the first shift.
  Status ByProximalSteps() {
    for (double shift = kSemidefinite; shift < 1; shift *= 4) {
      if (dual_.Open(problem, shift, start)) return ByDualSteps(kProximalSteps);
    }
    return kStalled;
  }

  bool IsConvex() const {
    Matrix shifted = problem.M;
    for (int i = 0; i < shifted.rows; ++i) {
      shifted[i][i] += problem.precision.flatness * Max(Largest(shifted[i], shifted.rows), 1e-100);
    }
    return FactorCholesky(shifted, 0);
  }

  // Each solve is centred on the one before, so a shift's effect dies away.
  Status ByDualSteps(int solves) {
    centre_ = start;
    for (int k = 0; k < solves; ++k) {
      // At a degenerate vertex, rows conflict by their rounding. Only the last solves chase that.
      const double tolerance = 3 * k < 2 * solves ? problem.precision.rounding : 0;
      const Status status = dual_.Minimise(centre_, tolerance, tally);
      if (tally.Offer(dual_.z, kActiveSet)) return kSuccess;
      if (status != kSuccess) return status;
      centre_ = dual_.z;
    }
    return Polish(centre_, kActiveSet) ? kSuccess : kStalled;
  }

  bool Polish(const Vector& z, Method method) {
    return pivoting_.Run(problem, tally, z, kRedundancy + problem.precision.rounding, method);
  }

  bool FromInside(int fresh_starts) {
    tally.restarts += tally.HasSteps();
    const Vector z = InteriorPoint(problem, tally).Run(fresh_starts);
    return tally.IsSolved() || Polish(z, kInteriorPoint);
  }

  bool ByNewton(const Vector& from) {
    tally.restarts += tally.HasSteps();
    const Vector x = Semismooth(problem).Run(from, tally);
    return tally.IsSolved() || Polish(x, kSemismooth);
  }

  Vector RandomStart(int round) {
    constexpr double kDistances[] = {1, 0.1, 10, 1, 100, 0.01};
    Vector x(problem.size);
    for (int i = 0; i < problem.size; ++i) {
      const double distance = 2 * noise_() * kDistances[round % std::size(kDistances)];
      const double lower = problem.lower[i], upper = problem.upper[i];
      const double margin = std::min(distance, (upper - lower) * noise_() / 2);
      x[i] = Clip(distance, lower + margin, upper - margin);
    }
    return x;
  }

  // Lemke's paths, each with a covering vector of its own.
  bool AlongPaths(int first) {
    tally.restarts += tally.HasSteps();
    Lemke lemke(problem);
    Vector x;
    for (int path = first; path < first + kPaths && tally.TakeStep(); ++path) {
      if (!lemke.Follow(FirstSides(path), noise_, tally, x)) continue;
      if (Polish(x, kPivoting)) return true;
    }
    return false;
  }

  // The first path starts with every x at a bound. Others free two that act on each other, as Lemke
  // and Howson do for a game, where every other start ends on a ray at once; or a random set.
  Sides FirstSides(int path) {
    const Problem& p = problem;
    const int one = p.size * noise_();
    int other = one;
    double strongest = 0;
    for (int j = 0; j < p.size; ++j) {
      const double coupling = noise_() * std::abs(p.M[one][j] * p.M[j][one]);
      if (j != one && coupling > strongest) strongest = coupling, other = j;
    }
    const double share = noise_();
    Sides sides(p.size);
    for (int i = 0; i < p.size; ++i) {
      const bool is_freed = path % 2 ? i == one || i == other : path > 2 && noise_() < share;
      const Side nearer = start[i] - p.lower[i] <= p.upper[i] - start[i] ? kLower : kUpper;
      sides[i] = std::isinf(p.Bound(i, nearer)) || (is_freed && !p.IsFixed(i)) ? kBetween : nearer;
    }
    return sides;
  }

  Scaling scaling_;
  PrincipalPivoting opening_;
  BlockPivoting pivoting_;
  DualActiveSet dual_;
  Vector centre_;
  Noise noise_;
};

}  // namespace jaxhcp
