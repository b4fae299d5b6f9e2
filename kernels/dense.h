// Vectors, matrices, and the few loops that use vector instructions. All work is in float64.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <new>
#include <type_traits>
#include <vector>

namespace jaxhcp {

#if defined(__AVX__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif
typedef double Pack __attribute__((vector_size(kLanes * sizeof(double))));

constexpr double kInfinity = std::numeric_limits<double>::infinity();

inline Pack Load(const double* from) {
  Pack pack;
  std::memcpy(&pack, from, sizeof(Pack));
  return pack;
}
inline void Store(double* to, Pack pack) { std::memcpy(to, &pack, sizeof(Pack)); }
inline Pack Lanes() {
  Pack lanes{};
  for (int j = 0; j < kLanes; ++j) lanes[j] = j;
  return lanes;
}

// For numbers and for packs. Where one of the two is NaN, they give the second.
template <class T>
T Max(T a, std::common_type_t<T> b) {
  return a > b ? a : b;
}
template <class T>
T Min(T a, std::common_type_t<T> b) {
  return a < b ? a : b;
}
template <class T>
T Clip(T v, std::common_type_t<T> lower, std::common_type_t<T> upper) {
  return Min(upper, Max(lower, v));
}
inline Pack Abs(Pack a) { return Max(a, -a); }

template <int kWidth = kLanes, int kFirst = 0, class Operation>
double Fold(Pack pack, Operation join) {
  if constexpr (kWidth == 1) {
    return pack[kFirst];
  } else {
    return join(Fold<kWidth / 2, kFirst>(pack, join),
                Fold<kWidth / 2, kFirst + kWidth / 2>(pack, join));
  }
}
inline double Sum(Pack pack) {
  return Fold(pack, [](double a, double b) { return a + b; });
}
inline double Largest(Pack pack) {
  return Fold(pack, [](double a, double b) { return Max(a, b); });
}

inline int RoundDown(int n) { return n & -kLanes; }
inline int RoundUp(int n) { return RoundDown(n + kLanes - 1); }

template <class T>
struct AlignedAllocator {
  using value_type = T;
  static constexpr std::align_val_t kLine{64};
  T* allocate(size_t n) { return static_cast<T*>(::operator new(n * sizeof(T), kLine)); }
  void deallocate(T* data, size_t) { ::operator delete(data, kLine); }
  bool operator==(AlignedAllocator) const { return true; }
  bool operator!=(AlignedAllocator) const { return false; }
};

// Copies n numbers, and fills up their last pack with zeros.
template <class T>
void Widen(const T* __restrict from, int n, double* __restrict to) {
  if (n % kLanes) Store(to + RoundDown(n), Pack{});
  for (int j = 0; j < RoundDown(n); j += kLanes) {
    for (int lane = j; lane < j + kLanes; ++lane) to[lane] = from[lane];
  }
  for (int j = RoundDown(n); j < n; ++j) to[j] = from[j];
}

// Zeros follow the entries of a vector and of each row, so that loops can run in whole packs.
// `Reset` fills with zeros and keeps the memory, which the next member of a batch reuses.
class Vector {
 public:
  Vector() = default;
  explicit Vector(int size) { Reset(size); }
  Vector(const Vector& other) { *this = other; }
  Vector& operator=(const Vector& other) {
    data_.resize(other.data_.size());
    for (size_t j = 0; j < data_.size(); j += kLanes) Store(&data_[j], Load(&other.data_[j]));
    return *this;
  }
  void Reset(int size) {
    data_.resize(RoundUp(size) + kLanes);
    std::fill(data_.begin(), data_.end(), 0.0);
  }
  // For a vector whose entries will all be written.
  void Resize(int size) {
    data_.resize(RoundUp(size) + kLanes);
    Store(&data_[RoundDown(size)], Pack{}), Store(&data_[RoundUp(size)], Pack{});
  }
  operator double*() { return data_.data(); }
  operator const double*() const { return data_.data(); }

 private:
  std::vector<double, AlignedAllocator<double>> data_;
};

class Matrix {
 public:
  explicit Matrix(int rows = 0, int columns = 0) { Reset(rows, columns); }
  void Reset(int new_rows, int new_columns) {
    rows = new_rows, columns = new_columns, stride_ = RoundUp(columns);
    data_.resize(rows * stride_);
    std::fill(data_.begin(), data_.end(), 0.0);
  }
  template <class T>
  void Read(const T* from, int new_rows, int new_columns) {
    if (new_rows != rows || new_columns != columns) Reset(new_rows, new_columns);
    for (int i = 0; i < rows; ++i, from += columns) Widen(from, columns, (*this)[i]);
  }
  double* operator[](int row) { return data_.data() + row * stride_; }
  const double* operator[](int row) const { return data_.data() + row * stride_; }

  int rows, columns;

 private:
  std::ptrdiff_t stride_;
  std::vector<double, AlignedAllocator<double>> data_;
};

inline double Dot(const double* a, const double* b, int n) {
  Pack sum{};
  for (int j = 0; j < n; j += kLanes) sum += Load(a + j) * Load(b + j);
  return Sum(sum);
}

inline double Largest(const double* v, int n) {
  Pack largest{};
  for (int j = 0; j < n; j += kLanes) {
    largest = Max(Lanes() < double(n - j) ? Abs(Load(v + j)) : Pack{}, largest);
  }
  return Largest(largest);
}

inline bool AllFinite(const double* v, int n) {
  Pack zeros{};
  for (int j = 0; j < n; j += kLanes) zeros += 0 * Load(v + j);
  return Sum(zeros) == 0;
}

// v[j] = entry. A pack that is loaded right after a lone entry was stored has to wait for it.
inline void Put(double* v, int j, double entry) {
  v += RoundDown(j);
  Store(v, Lanes() == double(j - RoundDown(j)) ? Pack{} + entry : Load(v));
}

inline void Scale(double* v, double factor, int n) {
  for (int j = 0; j < n; j += kLanes) Store(v + j, Load(v + j) * factor);
}

inline void AddScaled(double* to, double factor, const double* v, int n) {
  for (int j = 0; j < n; j += kLanes) Store(to + j, Load(to + j) + factor * Load(v + j));
}

// Adds weight(k) times row k, for k in [first, last), to the entries of `to` from `column` on.
template <int kPacks = 4, class Weight>
void AddRows(double* to, const Matrix& matrix, int first, int last, Weight weight, int column = 0) {
  for (; column + (kPacks - 1) * kLanes < matrix.columns; column += kPacks * kLanes) {
    Pack sums[kPacks];
    for (int p = 0; p < kPacks; ++p) sums[p] = Load(to + column + p * kLanes);
    for (int k = first; k < last; ++k) {
      const double factor = weight(k), *row = matrix[k] + column;
      for (int p = 0; p < kPacks; ++p) sums[p] += factor * Load(row + p * kLanes);
    }
    for (int p = 0; p < kPacks; ++p) Store(to + column + p * kLanes, sums[p]);
  }
  if constexpr (kPacks > 1) AddRows<kPacks / 2>(to, matrix, first, last, weight, column);
}

// Householder's reflection of the rows from `first` on. Where `v` holds their components along some
// direction, only row `first` has one afterwards. It overwrites `v` and `work`.
inline void Reflect(Matrix& matrix, int first, double* v, Vector& work) {
  double squared = 0;
  for (int k = first; k < matrix.rows; ++k) squared += v[k] * v[k];
  const double length = std::copysign(std::sqrt(squared), v[first]);
  v[first] += length;
  const double factor = -1 / (length * v[first]);
  work.Reset(matrix.columns);
  AddRows(work, matrix, first, matrix.rows, [&](int k) { return v[k]; });
  for (int k = first; k < matrix.rows; ++k) {
    AddScaled(matrix[k], factor * v[k], work, matrix.columns);
  }
}

// Repeatable numbers in (0, 1), from Knuth's linear congruential generator.
class Noise {
 public:
  double operator()() {
    state_ = state_ * 6364136223846793005u + 1442695040888963407u;
    return ((state_ >> 40) + 0.5) * 0x1p-24;
  }

 private:
  uint64_t state_ = 1;
};

}  // namespace jaxhcp
