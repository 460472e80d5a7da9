// What one call from Python is given, the memory that it works in, and how it gives up.
//
// The kernel uses neither exceptions nor the C++ library, so that any toolchain builds it in seconds. Nothing has a
// destructor: the call owns all memory, and `fail` jumps straight back to its start.
#pragma once

#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#include "lanes.hpp"

enum Status { DONE, BAD_ARGUMENT, NO_MEMORY, INTERRUPTED };

struct Allocation {
  Allocation* earlier;
};

struct Call {
  jmp_buf start;
  Allocation* latest;
  const volatile int32_t* stop;  // Python sets this at Ctrl-C
  double work;                   // the values computed on grids so far, in each lane
  Status status;
  const char* culprit;
};
static thread_local Call call;

[[noreturn]] inline void fail(Status status, const char* culprit = "") {
  call.status = status;
  call.culprit = culprit;
  longjmp(call.start, 1);
}

inline void heed_interrupt() {
  if (*call.stop) fail(INTERRUPTED);
}

// An array whose indices are checked. The innermost loops read `data` instead.
template <class T>
struct Span {
  T* data = nullptr;
  int64_t size = 0;

  INLINE T& operator[](int64_t index) const {
    if (uint64_t(index) >= uint64_t(size)) fail(BAD_ARGUMENT, "an index");
    return data[index];
  }
  INLINE Span slice(int64_t first, int64_t count) const {
    if (first < 0 || count < 0 || first + count > size) fail(BAD_ARGUMENT, "a range");
    return {data + first, count};
  }
  T* begin() const { return data; }
  T* end() const { return data + size; }
  void fill(const T& value) const {
    for (T& each : *this) each = value;
  }
  void copy(const T* source) const {
    for (int64_t i = 0; i < size; i++) data[i] = source[i];
  }
};

// Zeroed memory, which lasts until the end of the call.
template <class T>
Span<T> allocate(int64_t count) {
  constexpr size_t ALIGNMENT = sizeof(Lanes);
  const size_t padding = sizeof(Allocation) + (alignof(T) > sizeof(Allocation) ? ALIGNMENT : 0);
  auto* allocation = static_cast<Allocation*>(count < 0 ? nullptr : calloc(1, padding + sizeof(T) * size_t(count)));
  if (!allocation) fail(NO_MEMORY);
  allocation->earlier = call.latest;
  call.latest = allocation;
  char* first = reinterpret_cast<char*>(allocation) + padding;
  if (alignof(T) > sizeof(Allocation)) first -= reinterpret_cast<uintptr_t>(first) % ALIGNMENT;
  return {reinterpret_cast<T*>(first), count};
}

inline void release() {
  while (call.latest) {
    Allocation* earlier = call.latest->earlier;
    free(call.latest);
    call.latest = earlier;
  }
}

// An array that keeps its memory from one block of subjects to the next.
template <class T>
struct Buffer : Span<T> {
  int64_t capacity = 0;

  // The entries that were there stay.
  void resize(int64_t count) {
    if (count > capacity) {
      capacity = larger(count, 2 * capacity);
      const Span<T> grown = allocate<T>(capacity);
      grown.slice(0, this->size).copy(this->data);
      this->data = grown.data;
    }
    this->size = count;
  }
  void assign(int64_t count, const T& value) {
    this->size = 0;
    resize(count);
    this->fill(value);
  }
  void append(const T& value) {
    resize(this->size + 1);
    this->data[this->size - 1] = value;
  }
};

// Rows of lanes.
struct Table {
  Buffer<Lanes> cells;
  int64_t columns = 0;

  Table() = default;
  Table(int64_t rows, int64_t columns) { clear(rows, columns); }
  // The cells keep whatever they held.
  void shape(int64_t rows, int64_t width) {
    cells.size = 0;
    cells.resize(rows * (columns = width));
  }
  void clear(int64_t rows, int64_t width) { cells.assign(rows * (columns = width), 0.0); }
  INLINE Lanes* operator[](int64_t row) const { return cells.data + row * columns; }
};

// Named arrays, numbers and further bundles, as `library.py` packs them.
struct Bundle {
  struct Entry {
    char name[24];
    int64_t kind, size;
    void* data;
    double number;
  };
  Span<Entry> entries;

  static int64_t kind_of(const double*) { return 'd'; }
  static int64_t kind_of(const int32_t*) { return 'i'; }
  static int64_t kind_of(const int64_t*) { return 'q'; }
  static int64_t kind_of(const Entry*) { return 'b'; }

  Entry* find(const char* name) const {
    for (Entry& entry : entries) {
      if (!strcmp(entry.name, name)) return &entry;
    }
    return nullptr;
  }
  Entry& require(const char* name, int64_t kind) const {
    Entry* entry = find(name);
    if (!entry || entry->kind != kind) fail(BAD_ARGUMENT, name);
    return *entry;
  }
  // With a `size`, the array must have it.
  template <class T>
  Span<T> array(const char* name, int64_t size = -1) const {
    const Entry& entry = require(name, kind_of(static_cast<T*>(nullptr)));
    if (size >= 0 && entry.size != size) fail(BAD_ARGUMENT, name);
    return {static_cast<T*>(entry.data), entry.size};
  }
  Span<double> reals(const char* name, int64_t size = -1) const { return array<double>(name, size); }
  Span<int64_t> indices(const char* name, int64_t size = -1) const { return array<int64_t>(name, size); }
  double number(const char* name) const { return require(name, 'n').number; }
  int whole(const char* name) const { return int(number(name)); }
  Bundle bundle(const char* name) const { return {array<Entry>(name)}; }
  // Of a bundle that is a list of bundles.
  Bundle item(int64_t index) const { return bundle(entries[index].name); }

  // Hands over an array whose size Python could not know. Python frees it.
  template <class T>
  void give(const char* name, const Span<T>& values) const {
    Entry& entry = require(name, 'r');
    entry.data = malloc(sizeof(T) * size_t(values.size) + 1);
    if (!entry.data) fail(NO_MEMORY);
    Span<T>{static_cast<T*>(entry.data), values.size}.copy(values.data);
    entry.size = values.size;
    entry.number = double(kind_of(values.data));
  }
};

// A Python array (rows, count), in which each column belongs to one subject, segment or observation.
struct Columns {
  Span<double> values;
  int64_t count = 0, rows = 0;

  Columns() = default;
  Columns(const Bundle& bundle, const char* name, int64_t count) : values(bundle.reals(name)), count(count) {
    if (count < 1 || values.size % count) fail(BAD_ARGUMENT, name);
    rows = values.size / count;
  }
  double& at(int64_t row, int64_t column) const { return values.slice(row * count, count)[column]; }
  // Each lane's own column, into `rows` lanes.
  void read(const int64_t* column, Lanes* target) const {
    for (int lane = 0; lane < LANES && rows; lane++) {
      const double* own = &at(0, column[lane]);
      for (int64_t row = 0; row < rows; row++) target[row][lane] = own[row * count];
    }
  }
  void write(const int64_t* column, const Lanes* source, const Mask& chosen = Mask(true)) const {
    for (int lane = 0; lane < LANES && rows; lane++) {
      if (!chosen[lane]) continue;
      double* own = &at(0, column[lane]);
      for (int64_t row = 0; row < rows; row++) own[row * count] = source[row][lane];
    }
  }
  const Columns& with_rows(int64_t expected) const {
    if (rows != expected) fail(BAD_ARGUMENT, "a number of rows");
    return *this;
  }
};

// Calls `work` with one of `jobs` for each lane. Spare lanes repeat the last, and so write the same results again.
template <class Work>
void in_lanes(const Span<int64_t>& jobs, Work work) {
  for (int64_t first = 0; first < jobs.size; first += LANES) {
    heed_interrupt();
    int64_t job[LANES];
    EACH_LANE(lane) job[lane] = jobs[smaller(first + lane, jobs.size - 1)];
    work(job);
  }
}
