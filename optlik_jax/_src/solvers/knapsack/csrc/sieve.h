// Passes the rows that a screen cannot rule out to the exact measure, a block's worth at a time.
#pragma once

#include <vector>

#include "measure.h"
#include "parallel.h"
#include "screen.h"

namespace optlik {

template <typename T, typename F>
class Sieve {
  static constexpr int kTile = Screen<T, F>::kTile, kInts = kLanes<int32_t>;
  // Gathering a row costs about as much as measuring its whole block in place.
  static constexpr int kMostSeeds = 160;

 public:
  static constexpr int kSeedBlocks = 64;

  Sieve(const Problem<T>& problem, Measure<T, F>& measure) : screen_(problem), measure_(measure) {}

  // Takes up a batch of queries. False if they cannot be screened.
  bool begin(const Query<T>* queries, int count, int64_t block) {
    const T* x[kBatch];
    for (int q = 0; q < count; ++q) x[q] = queries[q].x, waiting_[q] = 0;
    queries_ = queries, count_ = count;
    std::fill_n(bounds_, kBatch, -1);
    return screen_.prepare(x, count, measure_.panel(block));
  }

  // Offers each query the best rows of some blocks first, so that its limit falls at once.
  // False if too many pass. The queries then have to start again.
  bool seed(const int64_t* blocks, int count) {
    int size = count * kBlock;
    keys_.resize((count_ + kTile) * size), rows_.resize(size);
    for (int i = 0; i < count; ++i) {
      std::copy_n(measure_.slots(blocks[i]), kBlock, &rows_[i * kBlock]);
      screen_.read(measure_.panel(blocks[i]));
      for (int q = 0; q < count_; q += kTile) {
        if (i + 1 < count) measure_.prefetch(blocks[i + 1], q, kTile, count_);
        int32_t* to = &keys_[q * size + i * kBlock];
        screen_.keys(q, [&](int r, int lane, Ints keys) { store(to + r * size + lane, keys); });
      }
    }
    for (int q = 0, spare = kMostSeeds; q < count_; ++q) {
      spare += kMostSeeds;
      if (!seed_query(q, &keys_[q * size], size, spare)) return false;
    }
    return true;
  }

  // Screens one block, and returns how many rows passed for all the queries.
  int sift(int64_t block, int64_t next) {
    screen_.read(measure_.panel(block));
    int passed = 0;
    for (int q = 0; q < count_; q += kTile) {
      measure_.prefetch(next, q, kTile, count_);
      unsigned bits[kTile] = {}, any = 0;
      screen_.keys(q, [&](int r, int lane, Ints keys) {
        any |= bits[r] |= at_most(keys, bounds_[q + r]) << lane;
      });
      for (int r = 0; any && r < kTile; ++r) passed += hold(q + r, measure_.slots(block), bits[r]);
    }
    return passed;
  }

  // Measures the rows that are waiting, and reads the queries' limits again.
  void flush() {
    for (int q = 0; q < count_; ++q) flush(q);
  }

  void forget() { std::fill_n(waiting_, kBatch, 0); }

 private:
  bool seed_query(int q, const int32_t* keys, int size, int& spare) {
    Selection<T>& selection = *queries_[q].selection;
    int offered = 0;
    for (int32_t done = -1, bound; done < (bound = screen_.bound(selection.limit));) {
      bool limited = bound < Screen<T, F>::kNoBound;
      int32_t next = limited ? bound : quantile(keys, size, std::max(wanted_, 2 * offered));
      if (next <= done) next = bound;  // The rows that count were only padding.
      for (int i = 0; i < size; i += 4 * kInts) {
        uint64_t bits = 0;
        OPTLIK_UNROLL
        for (int j = 0; j < 4 * kInts; j += kInts) {
          if (i + j >= size) break;
          Ints some = load<Ints>(keys + i + j);
          bits |= uint64_t(at_most(some, next) & ~at_most(some, done)) << j;
        }
        int held = hold(q, &rows_[i], bits);
        offered += held;
        if ((spare -= held) < 0) return false;
      }
      flush(q), selection.tighten(), done = next;
    }
    bounds_[q] = screen_.bound(selection.limit);
    // The next query probably needs about as many.
    wanted_ = kBlock *
              int(ceil_div(std::min<int64_t>(selection.size + selection.size / 8 + 2, kMostSeeds),
                           kBlock));
    return true;
  }

  // A key up to which there are a little under `wanted` rows, unless they tie. The best rows mostly
  // fall in different buckets, so the buckets' minima can stand for all the keys.
  int32_t quantile(const int32_t* keys, int size, int wanted) {
    if (wanted >= size) return Screen<T, F>::kNoBound;
    int buckets = std::min(4 * wanted, size) / kBlock * kBlock;
    minima_.resize(buckets / kInts);
    Ints* minima = minima_.data();
    Ints least = load<Ints>(keys), most = splat<Ints>(0);
    for (int first = 0; first < buckets; first += kBlock) {
      Ints some[kBlock / kInts];
      std::memcpy(some, keys + first, sizeof some);
      for (int i = first + buckets; i < size; i += buckets) {
        OPTLIK_UNROLL
        for (int v = 0; v < kBlock / kInts; ++v) {
          some[v] = smaller(some[v], load<Ints>(keys + i + v * kInts));
        }
      }
      for (Ints one : some) *minima++ = one, least = smaller(least, one), most = larger(most, one);
    }
    int32_t low = fold<int32_t>(least, [](int32_t a, int32_t b) { return smaller(a, b); }) - 1;
    int32_t high = fold<int32_t>(most, [](int32_t a, int32_t b) { return larger(a, b); });
    for (int enough = wanted - wanted / 5; high - low > 1;) {
      int32_t probe = low + (high - low) / 2;
      Ints below{};
      for (Ints some : minima_) below -= some <= probe;
      int count = sum<int32_t>(below);
      if (count <= enough && count >= enough - enough / 16) return probe;
      (count < enough ? low : high) = probe;
    }
    return high;
  }

  OPTLIK_INLINE int hold(int q, const int32_t* slots, uint64_t bits) {
    int count = 0;
    for (; bits; bits &= bits - 1) {
      int32_t row = slots[__builtin_ctzll(bits)];
      if (row < 0) continue;
      __builtin_prefetch(measure_.point(row));
      held_[q][waiting_[q]] = row, ++count;
      if (++waiting_[q] == kBlock) flush(q);
    }
    return count;
  }

  __attribute__((noinline)) void flush(int q) {
    if (waiting_[q] > 0) measure_.rows(held_[q], waiting_[q], queries_[q]);
    waiting_[q] = 0, bounds_[q] = screen_.bound(queries_[q].selection->limit);
  }

  Screen<T, F> screen_;
  Measure<T, F>& measure_;
  const Query<T>* queries_ = nullptr;
  int count_ = 0, wanted_ = kBlock, waiting_[kBatch];
  int32_t bounds_[kBatch], held_[kBatch][kBlock];
  std::vector<int32_t> keys_, rows_;
  std::vector<Ints> minima_;
};

}  // namespace optlik
