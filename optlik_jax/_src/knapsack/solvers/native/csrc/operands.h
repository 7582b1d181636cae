// Reads the arrays of a call from XLA in their order, and checks each one's type and shape.
#pragma once

#include <initializer_list>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "xla/ffi/api/ffi.h"

namespace optlik {

namespace ffi = xla::ffi;

// An expected shape, in which an axis may have any length.
using Shape = std::initializer_list<int64_t>;
inline constexpr int64_t kAnyLength = -1;

template <typename T>
struct Array {
  T* data;  // Null for an array that is absent.
  ffi::Span<const int64_t> shape;
};

// Every mismatch throws `std::invalid_argument`, with the array's name.
class Operands {
 public:
  Operands(ffi::RemainingArgs inputs, ffi::RemainingRets outputs)
      : inputs_(inputs), outputs_(outputs) {}

  // Returns the next input, unchecked and without moving on, for what its type or rank decides.
  ffi::AnyBuffer peek(const char* name) const {
    if (next_input_ >= inputs_.size()) fail(name, "is missing");
    auto buffer = inputs_.get<ffi::AnyBuffer>(next_input_);
    if (!buffer.has_value()) fail(name, "is no array");
    return *buffer;
  }

  template <typename T>
  Array<T> input(const char* name, Shape shape) {
    return checked<T>(take_input(name), name, shape);
  }

  template <typename T>
  Array<T> output(const char* name, Shape shape) {
    return checked<T>(take_output(name), name, shape);
  }

  // An empty array of any shape stands for one that is absent.
  template <typename T>
  T* optional_input(const char* name, Shape shape) {
    return unless_empty<T>(take_input(name), name, shape);
  }

  template <typename T>
  T* optional_output(const char* name, Shape shape) {
    return unless_empty<T>(take_output(name), name, shape);
  }

  void require_no_more() const {
    if (next_input_ < inputs_.size()) fail("the call", "has too many operands");
    if (next_output_ < outputs_.size()) fail("the call", "has too many results");
  }

  [[noreturn]] static void fail(const char* name, const std::string& fault) {
    throw std::invalid_argument(std::string(name) + " " + fault);
  }

 private:
  ffi::AnyBuffer take_input(const char* name) {
    ffi::AnyBuffer buffer = peek(name);
    ++next_input_;
    return buffer;
  }

  ffi::AnyBuffer take_output(const char* name) {
    if (next_output_ >= outputs_.size()) fail(name, "is missing");
    auto buffer = outputs_.get<ffi::AnyBuffer>(next_output_);
    if (!buffer.has_value()) fail(name, "is no array");
    ++next_output_;
    return **buffer;
  }

  template <typename T>
  static T* unless_empty(ffi::AnyBuffer buffer, const char* name, Shape shape) {
    return buffer.element_count() == 0 ? nullptr : checked<T>(buffer, name, shape).data;
  }

  template <typename T>
  static Array<T> checked(ffi::AnyBuffer buffer, const char* name, Shape shape) {
    if constexpr (std::is_same_v<T, int32_t>) {
      if (buffer.element_type() != ffi::DataType::S32) fail(name, "must be int32");
    } else if constexpr (std::is_same_v<T, float>) {
      if (buffer.element_type() != ffi::DataType::F32) fail(name, "must be float32");
    } else {
      if (buffer.element_type() != ffi::DataType::F64) fail(name, "must be float64");
    }
    require_shape(buffer.dimensions(), name, shape);
    return {static_cast<T*>(buffer.untyped_data()), buffer.dimensions()};
  }

  static void require_shape(ffi::Span<const int64_t> actual, const char* name, Shape expected) {
    bool fits = actual.size() == expected.size();
    for (size_t axis = 0; fits && axis < actual.size(); ++axis) {
      int64_t length = expected.begin()[axis];
      fits = length == kAnyLength || length == actual[axis];
    }
    if (!fits) fail(name, "must have shape " + to_text(expected) + ", got " + to_text(actual));
  }

  template <typename Lengths>
  static std::string to_text(const Lengths& lengths) {
    std::string text;
    for (int64_t length : lengths) {
      if (!text.empty()) text += ", ";
      text += length == kAnyLength ? "any" : std::to_string(length);
    }
    return "[" + text + "]";
  }

  ffi::RemainingArgs inputs_;
  ffi::RemainingRets outputs_;
  size_t next_input_ = 0;
  size_t next_output_ = 0;
};

}  // namespace optlik
