// Running a kernel on each member of a batch, on XLA's threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace jaxhcp {

namespace ffi = xla::ffi;

// The arrays of a call: its arguments, and then its results. Each has the same number of leading
// axes, and one that members share has length 1 there, as `vmap_method="expand_dims"` leaves it.
class Batch {
 public:
  // The first array is a matrix for each member, and the last has a member on every axis.
  explicit Batch(std::initializer_list<ffi::AnyBuffer> arrays) {
    const ffi::AnyBuffer &first = *arrays.begin(), &last = *(arrays.end() - 1);
    const int axes = first.dimensions().size() - 2;
    // Members that share their matrix come in a row, so that its factors can be kept.
    std::vector<int> order;
    for (bool is_shared : {true, false}) {
      for (int axis = axes - 1; axis >= 0; --axis) {
        if ((first.dimensions()[axis] == 1) == is_shared) order.push_back(axis);
      }
    }
    for (int axis : order) lengths_.push_back(last.dimensions()[axis]), size_ *= lengths_.back();
    for (const ffi::AnyBuffer& array : arrays) {
      const auto shape = array.dimensions();
      data_.push_back(array.untyped_data());
      for (int axis : order) {
        int64_t stride = shape[axis] != 1;
        for (size_t later = axis + 1; later < shape.size(); ++later) stride *= shape[later];
        strides_.push_back(stride);
      }
    }
  }

  int64_t size() const { return size_; }

  template <class T>
  T* Get(int array, int64_t member) const {
    const size_t axes = lengths_.size();
    int64_t offset = 0;
    for (size_t k = 0; k + 1 < axes; member /= lengths_[k++]) {
      offset += member % lengths_[k] * strides_[array * axes + k];
    }
    if (axes > 0) offset += member * strides_[array * axes + axes - 1];
    return static_cast<T*>(data_[array]) + offset;
  }

 private:
  int64_t size_ = 1;
  std::vector<int64_t> lengths_, strides_;
  std::vector<void*> data_;
};

inline ffi::Future Finished(ffi::Error error = ffi::Error::Success()) {
  ffi::Promise promise;
  ffi::Future future(promise);
  error.success() ? promise.SetAvailable() : promise.SetError(error);
  return future;
}

inline ffi::Error OutOfMemory() {
  return {ffi::ErrorCode::kResourceExhausted, "A kernel of jaxhcp ran out of memory."};
}

// Calls kernel(batch, member) for each member, which takes about `operations`. Each thread has its
// own copy of the kernel, and takes a few members at a time, so a hard one holds up no others.
// Handlers run on the pool's threads, so none may wait for it: the future tells when all is done.
template <class Kernel>
ffi::Future ForEachMember(ffi::ThreadPool& pool, Batch batch, Kernel kernel, int64_t operations) {
  // Waking a thread takes as long as some 100,000 operations.
  constexpr int64_t kWorthAThread = 200'000;
  const int64_t size = batch.size();
  const int64_t threads = std::min({size, size * operations / kWorthAThread, pool.num_threads()});
  if (threads <= 1) {
    for (int64_t member = 0; member < size; ++member) kernel(batch, member);
    return Finished();
  }
  // Threads that took single members would write to the same cache lines.
  const int64_t grain = std::clamp<int64_t>(size / threads / 16, 1, 64);
  struct Shared {
    const Batch batch;
    const Kernel kernel;
    ffi::CountDownPromise members_left;
    std::atomic<int64_t> next{0};
  };
  std::shared_ptr<Shared> shared(new Shared{std::move(batch), kernel, ffi::CountDownPromise(size)});
  ffi::Future future(shared->members_left);
  auto work = [shared, size, grain]() noexcept {
    int64_t taken = 0;
    ffi::Error error;
    Kernel own = shared->kernel;  // which has allocated nothing yet
    for (int64_t first; (first = shared->next.fetch_add(grain)) < size;) {
      const int64_t last = std::min(first + grain, size);
      taken += last - first;
      try {
        for (int64_t member = first; member < last; ++member) own(shared->batch, member);
      } catch (...) {
        error = OutOfMemory();
      }
    }
    if (taken > 0) shared->members_left.CountDown(taken, error);
  };
  try {
    for (int64_t helper = 1; helper < threads; ++helper) pool.Schedule(decltype(work)(work));
  } catch (...) {  // this thread then does the rest
  }
  work();
  return future;
}

}  // namespace jaxhcp
