// The custom calls that jaxhcp/_native/kernels.py makes. It documents their arrays.
#include "batch.h"
#include "least_squares.h"
#include "plan.h"

namespace jaxhcp {
namespace {

using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;

template <class T>
struct Affine {
  void operator()(const Batch& batch, int64_t member) {
    auto array = [&](int k) { return batch.Get<T>(k, member); };
    Problem& p = plan.problem;
    p.variables = variables, p.size = size, p.is_qp = is_qp, p.precision = precision;
    p.M.Read(array(0), variables, variables), p.A.Read(array(1), size - variables, variables);
    // The bounds are a QP's constraints', since its x is free.
    const int boxed = is_qp ? variables : 0;
    for (Vector* v : {&p.offset, &p.lower, &p.upper, &plan.start}) v->Reset(size);
    for (int i = 0; i < boxed; ++i) p.lower[i] = -kInfinity, p.upper[i] = kInfinity;
    Widen(array(2), variables, p.offset);
    Widen(array(3), size - boxed, p.lower + boxed);
    Widen(array(4), size - boxed, p.upper + boxed);
    Widen(array(5), variables, plan.start);
    Widen(array(6), size - variables, plan.start + variables);
    const Status status = plan.Run(*array(7), *batch.Get<int32_t>(8, member));
    const Tally& tally = plan.tally;
    T *z = array(9), *units = array(10), *row_units = array(11);
    constexpr double kLeast = std::numeric_limits<T>::min();
    for (int i = 0; i < size; ++i) {
      z[i] = tally.best[i] * p.units[i];
      units[i] = Clip(p.units[i], kLeast, 1 / kLeast);
      row_units[i] = Clip(p.row_units[i], kLeast, 1 / kLeast);
    }
    int k = 12;
    for (int count : {int(status), int(tally.method), tally.steps, tally.linear_steps,
                      tally.restarts, int(plan.may_be_saddle)}) {
      *batch.Get<int32_t>(k++, member) = count;
    }
  }

  int variables, size;
  bool is_qp;
  Precision precision;
  Plan plan{};
};

template <class T>
struct Factor {
  void operator()(const Batch& batch, int64_t member) {
    matrix.Read(batch.Get<T>(0, member), n, n);
    FactorLu(matrix, batch.Get<int32_t>(2, member));
    T* factors = batch.Get<T>(1, member);
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j < n; ++j) factors[i * n + j] = matrix[i][j];
    }
  }

  int n;
  Matrix matrix{};
};

template <class T>
struct Substitute {
  void operator()(const Batch& batch, int64_t member) {
    const T* factors = batch.Get<T>(0, member);
    const int32_t* order = batch.Get<int32_t>(1, member);
    rhs.Reset(n), u.Reset(n);
    std::copy_n(batch.Get<T>(2, member), n, +rhs);
    auto entry = [factors, n = n](int i, int k) -> double { return factors[i * n + k]; };
    // A branch that `vmap` runs for nothing can bring any numbers as the order.
    if (std::all_of(order, order + n, [&](int row) { return row >= 0 && row < n; })) {
      SolveLu(n, entry, order, is_transposed, rhs, u);
    }
    std::copy_n(+u, n, batch.Get<T>(3, member));
  }

  int n;
  bool is_transposed;
  Vector rhs{}, u{};
};

template <class T>
struct Invert {
  void operator()(const Batch& batch, int64_t member) {
    const T* matrix = batch.Get<T>(0, member);
    if (matrix != factored) solver.Factor(matrix, n, is_transposed, cutoff);
    factored = matrix;
    solver.Solve(batch.Get<T>(1, member), batch.Get<T>(2, member));
    *batch.Get<T>(3, member) = solver.size();
  }

  int n;
  bool is_transposed;
  double cutoff;
  const T* factored = nullptr;
  LeastSquares solver{};
};

int Width(In array) { return array.dimensions().back(); }

// A member takes about n to this `power` operations. No exception may leave a handler.
template <template <class> class Kernel, class... Settings>
ffi::Future Launch(ffi::ThreadPool& pool, std::initializer_list<In> arrays, int power,
                   Settings... settings) noexcept {
  try {
    const In& matrix = *arrays.begin();
    const int n = Width(matrix);
    const int64_t operations = std::pow(n + 4, power);
    if (n == 0) return Finished(ffi::Error::InvalidArgument("A kernel needs an unknown."));
    const ffi::DataType type = matrix.element_type();
    auto fits = [type](In array) {
      return array.element_type() == type || array.element_type() == ffi::S32;
    };
    if ((type != ffi::F32 && type != ffi::F64) ||
        !std::all_of(arrays.begin(), arrays.end(), fits)) {
      return Finished(ffi::Error::InvalidArgument("A kernel needs all float32 or all float64."));
    }
    if (type == ffi::F32) {
      return ForEachMember(pool, Batch(arrays), Kernel<float>{n, settings...}, operations);
    }
    return ForEachMember(pool, Batch(arrays), Kernel<double>{n, settings...}, operations);
  } catch (...) {
    return Finished(OutOfMemory());
  }
}

ffi::Future SolveAffine(ffi::ThreadPool pool, In M, In A, In q, In lower, In upper, In x, In w,
                        In tol, In max_steps, Out z, Out units, Out row_units, Out status,
                        Out method, Out steps, Out linear_steps, Out restarts, Out may_be_saddle,
                        bool is_qp, ffi::Span<const double> limits) {
  const Precision precision{limits[0], limits[1], limits[2], limits[3], limits[4]};
  const auto arrays = {M,         A,
                       q,         lower,
                       upper,     x,
                       w,         tol,
                       max_steps, *z,
                       *units,    *row_units,
                       *status,   *method,
                       *steps,    *linear_steps,
                       *restarts, *may_be_saddle};
  return Launch<Affine>(pool, arrays, 4, Width(*z), is_qp, precision);
}

ffi::Future FactorMatrix(ffi::ThreadPool pool, In matrix, Out factors, Out order) {
  return Launch<Factor>(pool, {matrix, *factors, *order}, 3);
}

ffi::Future SolveFactored(ffi::ThreadPool pool, In factors, In order, In rhs, Out u,
                          bool is_transposed) {
  return Launch<Substitute>(pool, {factors, order, rhs, *u}, 2, is_transposed);
}

ffi::Future SolveLeastSquares(ffi::ThreadPool pool, In matrix, In rhs, Out u, Out size,
                              bool is_transposed, double cutoff) {
  return Launch<Invert>(pool, {matrix, rhs, *u, *size}, 3, is_transposed, cutoff);
}

template <int kArguments, int kResults>
auto Bind() {
  if constexpr (kResults > 0) {
    return Bind<kArguments, kResults - 1>().template Ret<In>();
  } else if constexpr (kArguments > 0) {
    return Bind<kArguments - 1, 0>().template Arg<In>();
  } else {
    return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>();
  }
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxhcp_affine, SolveAffine,
    (Bind<9, 9>().Attr<bool>("is_qp").Attr<ffi::Span<const double>>("precision")));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxhcp_lu, FactorMatrix, (Bind<1, 2>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxhcp_lu_solve, SolveFactored,
                              (Bind<3, 1>().Attr<bool>("transposed")));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxhcp_least_squares, SolveLeastSquares,
                              (Bind<2, 2>().Attr<bool>("transposed").Attr<double>("cutoff")));

// The name of the fastest build that this processor can run. Any processor can run "generic".
extern "C" const char* jaxhcp_instruction_set() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return "avx2";
#endif
  return "generic";
}

#pragma GCC visibility pop

}  // namespace jaxhcp
