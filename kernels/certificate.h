// Proofs that there is no solution. Each is Farkas's proof that a polyhedron is empty, which the
// dual active-set method finds when it tries to project the origin onto that polyhedron.
#pragma once

#include "dual_active_set.h"

namespace jaxhcp {

// Whether no z within its own limits gives rows [first, last) values that their pairs allow.
inline bool RulesOut(const Problem& p, int first, int last, int unknowns) {
  Problem nearest;
  const int rows = last - first + unknowns, size = unknowns + rows;
  nearest.variables = unknowns, nearest.size = size, nearest.precision = p.precision;
  nearest.M.Reset(unknowns, unknowns), nearest.A.Reset(rows, unknowns);
  for (Vector* v : {&nearest.offset, &nearest.lower, &nearest.upper}) v->Reset(size);
  auto limit = [&](int row, int pair, bool is_boxed, double offset) {
    nearest.lower[unknowns + row] = (is_boxed ? p.lower[pair] : p.LeastPush(pair)) - offset;
    nearest.upper[unknowns + row] = (is_boxed ? p.upper[pair] : p.MostPush(pair)) - offset;
  };
  for (int j = 0; j < unknowns; ++j) {
    nearest.M[j][j] = nearest.A[j][j] = 1;
    limit(j, j, !p.IsConstraint(j), 0);
  }
  for (int i = first, row = unknowns; i < last; ++i, ++row) {
    for (int j = 0; j < unknowns; ++j) nearest.A[row][j] = p.Entry(i, j);
    limit(row, i, p.IsConstraint(i), p.offset[i]);
  }
  Tally tally;
  tally.Open(nearest, 0, std::numeric_limits<int>::max());
  DualActiveSet method;
  const Vector origin(size);
  return method.Open(nearest, 0, origin) && method.Minimise(origin, 0, tally) == kInfeasible;
}

// An LCP is infeasible if no x within its bounds gives w signs that they allow.
inline bool IsInfeasible(const Problem& p) {
  return RulesOut(p, p.is_qp ? p.variables : 0, p.size, p.variables);
}

// A feasible convex QP is unbounded if no multipliers balance its gradient anywhere.
inline bool IsUnbounded(const Problem& p) { return RulesOut(p, 0, p.variables, p.size); }

}  // namespace jaxhcp
