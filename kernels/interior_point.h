// Mehrotra's predictor and corrector, for degenerate problems on which pivoting loses its way.
#pragma once

#include "factor.h"
#include "tally.h"

namespace jaxhcp {

class InteriorPoint {
 public:
  InteriorPoint(const Problem& p, Tally& tally) : p_(p), tally_(tally) {
    for (int i = 0; i < p.size; ++i) {
      for (Side side : {kLower, kUpper}) {
        if (std::isfinite(p.Bound(i, side)) && !p.IsFixed(i)) barriers_.push_back({i, side});
      }
    }
  }

  // It gives up once its steps are blocked with no fresh start left.
  // It returns its most accurate point, with exact pairs.
  Vector Run(int fresh_starts) {
    z_.Reset(p_.size), boxed_.Reset(p_.size);
    Recentre(1, 1);
    Vector best = Exact();
    double lowest = kInfinity, goal = kInfinity, least_distance = 1e-2;
    for (int trip = 0, idle = 0, blocked = kBlocked; trip < kMostSteps && idle < kPatience;
         ++trip) {
      p_.Evaluate(z_, value_);
      const double merit = Merit();
      if (merit < lowest) lowest = merit, best = Exact();
      idle = merit < goal ? 0 : idle + 1, goal = idle ? goal : 0.9 * merit;
      if (tally_.Offer(Exact(), kInteriorPoint) || !(merit > 1e-30) || !tally_.TakeStep()) break;
      Factor();
      const double mean = MeanProduct(0);
      for (Barrier& b : barriers_) b.goal = 0;
      const double reach = std::min(Direction(), 1.0);
      // Steps are sure to be long only from a start that exceeds the solution.
      if (blocked >= kBlocked) {
        if (fresh_starts-- == 0) break;
        StartAfresh(least_distance);
        blocked = 0, least_distance *= 100, goal = kInfinity;
        continue;
      }
      const double centre = mean > 0 ? mean * std::pow(MeanProduct(reach) / mean, 3) : 0;
      // After a short predictor step, its second-order term is no guide to the full one.
      for (Barrier& b : barriers_) {
        b.goal = std::min(centre, mean) - (reach < 0.1 ? reach : 1) * b.d_gap * b.d_push;
      }
      const double room = Correct(Direction(), std::min(centre, mean));
      blocked = room > 0.1 ? 0 : blocked + 1;
      // A blocked step stays further from the boundary, so that the next one has room.
      const double alpha = std::min((0.9 + 0.099 * std::min(room, 1.0)) * room, 1.0);
      if (!AllFinite(dz_, p_.size)) break;
      Move(alpha);
    }
    return best;
  }

 private:
  static constexpr int kMostSteps = 300, kPatience = 20, kBlocked = 3, kCorrectors = 3;

  // One finite bound. Its gap is kept apart from x, in which a small one would round away.
  struct Barrier {
    int pair;
    Side side;
    double gap = 0, push = 0, d_gap = 0, d_push = 0, goal = 0;
  };

  void Move(double alpha) {
    AddScaled(z_, alpha, dz_, p_.size), AddScaled(boxed_, alpha, d_boxed_, p_.size);
    for (Barrier& b : barriers_) b.gap += alpha * b.d_gap, b.push += alpha * b.d_push;
  }

  // Moves to at least `gap` inside the bounds, where no product is less than gap times push.
  void Recentre(double gap, double push) {
    for (int i = 0; i < p_.size; ++i) {
      const double margin = std::min(gap, (p_.upper[i] - p_.lower[i]) / 4);
      boxed_[i] = Clip(boxed_[i], p_.lower[i] + margin, p_.upper[i] - margin);
      z_[i] = !p_.IsConstraint(i) ? boxed_[i] : p_.IsFixed(i) ? z_[i] : 0;
    }
    for (Barrier& b : barriers_) {
      b.gap = b.side * (boxed_[b.pair] - p_.Bound(b.pair, b.side));
      b.push = Max(b.push, gap * push / b.gap);
      if (p_.IsConstraint(b.pair)) z_[b.pair] += b.side * b.push;
    }
  }

  // Mehrotra's start: the end of a full step, moved inside by as much as it overshot the bounds.
  void StartAfresh(double least) {
    Move(1);
    double gap = 0, push = 0;
    for (const Barrier& b : barriers_) gap = Max(-b.gap, gap), push = Max(-b.push, push);
    Recentre(1.5 * gap + least, 1.5 * push + least);
  }

  // Gondzio's correctors lengthen a short step, by bringing outlying products nearer the centre.
  double Correct(double room, double centre) {
    for (int k = 0; k < kCorrectors && room < 0.5; ++k) {
      const auto before = barriers_;
      const double ahead = 1.5 * room + 0.1;
      for (Barrier& b : barriers_) {
        const double product = (b.gap + ahead * b.d_gap) * (b.push + ahead * b.d_push);
        b.goal += Max(Clip(product, 0.1 * centre, 10 * centre) - product, -10 * centre);
      }
      const double longer = Direction();
      if (!(longer > 1.05 * room)) return barriers_ = before, Direction();
      room = longer;
    }
    return room;
  }

  // The point with the lesser member of each pair gone.
  Vector Exact() const {
    Vector z = z_;
    for (int i = p_.variables; i < p_.size; ++i) z[i] = p_.IsFixed(i) ? z[i] : 0;
    for (const Barrier& b : barriers_) {
      if (b.push < b.gap) continue;
      if (p_.IsConstraint(b.pair)) {
        z[b.pair] += p_.PushOn(b.pair, b.side, z_[b.pair]);
      } else {
        z[b.pair] = p_.Bound(b.pair, b.side);
      }
    }
    return z;
  }

  double MeanProduct(double alpha) const {
    double sum = 0;
    for (const Barrier& b : barriers_) {
      sum += (b.gap + alpha * b.d_gap) * (b.push + alpha * b.d_push);
    }
    return sum / std::max<size_t>(barriers_.size(), 1);
  }

  double Merit() const {
    Vector errors = value_;
    for (int i = p_.variables; i < p_.size; ++i) errors[i] -= boxed_[i];
    for (int i = 0; i < p_.variables; ++i) errors[i] *= !p_.IsFixed(i);
    for (const Barrier& b : barriers_) errors[b.pair] -= !p_.IsConstraint(b.pair) * b.side * b.push;
    return Largest(errors, p_.size) + MeanProduct(0);
  }

  // A constraint that hardly pushes joins the variables' block, which is stable and far cheaper.
  bool IsCondensed(int i) const { return p_.IsConstraint(i) && stiffness_[i] <= 1; }

  void Factor() {
    const int n = p_.variables;
    stiffness_.Reset(p_.size), kept_.clear();
    for (const Barrier& b : barriers_) stiffness_[b.pair] += b.push / b.gap;
    for (int i = 0; i < p_.size; ++i) {
      if (p_.IsFixed(i)) stiffness_[i] = kInfinity;
      if (p_.IsConstraint(i) ? !IsCondensed(i) : !p_.IsFixed(i)) kept_.push_back(i);
    }
    const int size = kept_.size();
    lu_.matrix.Reset(size, size);
    for (int k = 0; k < size; ++k) {
      const int i = kept_[k];
      for (int j = 0; j < size; ++j) lu_.matrix[k][j] = p_.Entry(i, kept_[j]);
      // Redundant rows conflict by their rounding. A proximal term keeps that from moving z far.
      lu_.matrix[k][k] += p_.precision.rounding / 2 + (i < n ? stiffness_[i] : 1 / stiffness_[i]);
    }
    for (int i = n; i < p_.size; ++i) {
      const double* row = p_.Row(i);
      for (int j = 0; j < n && IsCondensed(i); ++j) {
        if (row[j] != 0) AddScaled(lu_.matrix[j], stiffness_[i] * row[j], row, n);
      }
    }
    lu_.Factor();
  }

  // The step that brings each gap times its push to its goal, and how far it can be taken.
  double Direction() {
    ++tally_.linear_steps;
    const int n = p_.variables;
    // The step makes each pair's push equal to pull − stiffness · d_boxed.
    Vector pull(p_.size), rhs(p_.size), solved(p_.size);
    for (const Barrier& b : barriers_) pull[b.pair] += b.side * b.goal / b.gap;
    for (size_t k = 0; k < kept_.size(); ++k) {
      const int i = kept_[k];
      rhs[k] = (i < n ? pull[i] : boxed_[i] + (pull[i] - z_[i]) / stiffness_[i]) - value_[i];
    }
    for (int i = n; i < p_.size; ++i) {
      const double force = pull[i] - z_[i] - stiffness_[i] * (value_[i] - boxed_[i]);
      if (IsCondensed(i)) AddScaled(rhs, force, p_.Row(i), n);
    }
    lu_.Solve(rhs, solved);
    dz_.Reset(p_.size);
    for (size_t k = 0; k < kept_.size(); ++k) dz_[kept_[k]] = solved[k];
    d_boxed_ = dz_;
    for (int i = n; i < p_.size; ++i) {
      if (IsCondensed(i)) {
        d_boxed_[i] = value_[i] - boxed_[i] + Dot(p_.Row(i), dz_, n);
        dz_[i] = pull[i] - z_[i] - stiffness_[i] * d_boxed_[i];
      } else {
        d_boxed_[i] = (pull[i] - z_[i] - dz_[i]) / stiffness_[i];
      }
    }
    double shrinkage = 0;
    for (Barrier& b : barriers_) {
      b.d_gap = b.side * d_boxed_[b.pair];
      b.d_push = (b.goal - b.push * b.d_gap) / b.gap - b.push;
      shrinkage = Max(Max(-b.d_gap / b.gap, -b.d_push / b.push), shrinkage);
    }
    return 1 / shrinkage;
  }

  const Problem& p_;
  Tally& tally_;
  std::vector<Barrier> barriers_;
  Vector z_, boxed_, value_, stiffness_, dz_, d_boxed_;
  std::vector<int> kept_;
  Lu lu_;
};

}  // namespace jaxhcp
