// Collects the rows that the quantized bound cannot rule out, and has them measured by the block.
#pragma once

#include <vector>

#include "exact_distances.h"
#include "layout.h"
#include "quantized_bound.h"

namespace optlik {

template <typename T, bool kSquared>
class CandidateFilter {
  using Bound = QuantizedBound<T, kSquared>;
  static constexpr int kTile = Bound::kTile;
  static constexpr int kInts = kLanes<int32_t>;
  // Gathering a row costs about as much as measuring its whole block in place. So seeding is given
  // up if the average query needs more rows than this. It was timed on benchmarks/inference.py.
  static constexpr int kMaxSeeds = 160;
  // With this many buckets for each wanted row, the best rows seldom share one.
  static constexpr int kBucketsPerRow = 4;
  // The bits of this many rows are collected before any is looked at.
  static constexpr int kRowsPerMask = 64;
  // Past this many lines of a row, the processor fetches the rest unasked.
  static constexpr int64_t kPrefetchedLines = 8;

 public:
  // The blocks whose keys are kept for seeding. For a batch that is 512 KiB, which stays in cache.
  static constexpr int kSeedBlocks = 64;

  CandidateFilter(const Problem<T>& problem, ExactDistances<T>& exact)
      : problem_(problem), bound_(problem), exact_(exact) {}

  // Takes up a batch of queries, with one block as a sample. Returns false if no grid serves them.
  bool start(const Query<T>* queries, int count, int64_t block) {
    queries_ = queries;
    num_queries_ = count;
    const T* points[kBatch];
    for (int q = 0; q < count; ++q) points[q] = queries[q].x;
    std::fill_n(largest_keys_, kBatch, -1);  // So the padding of the last tile passes no row.
    drop_waiting_rows();
    return bound_.set_queries(points, count, exact_.panel(block));
  }

  // Offers each query the best rows of some blocks first, so that its limit falls at once.
  // Returns false if too many pass. The queries then have to start again.
  OPTLIK_NOINLINE bool seed(const int64_t* blocks, int num_blocks) {
    int num_rows = num_blocks * kBlock;
    seed_keys_.resize((num_queries_ + kTile) * num_rows);
    seed_slots_.resize(num_rows);
    for (int b = 0; b < num_blocks; ++b) {
      std::copy_n(exact_.slots(blocks[b]), kBlock, &seed_slots_[b * kBlock]);
      bound_.set_panel(exact_.panel(blocks[b]));
      for (int q = 0; q < num_queries_; q += kTile) {
        if (b + 1 < num_blocks) exact_.prefetch(blocks[b + 1], q, kTile, num_queries_);
        int32_t* to = &seed_keys_[q * num_rows + b * kBlock];
        bound_.for_keys(q,
                        [&](int i, int lane, Ints keys) { store(to + i * num_rows + lane, keys); });
      }
    }

    int allowance = kMaxSeeds;
    for (int q = 0; q < num_queries_; ++q) {
      allowance += kMaxSeeds;
      if (!seed_query(q, &seed_keys_[q * num_rows], num_rows, allowance)) return false;
    }
    return true;
  }

  // Filters one block, and returns how many rows passed, for all the queries together.
  OPTLIK_NOINLINE int filter(int64_t block, int64_t next_block) {
    bound_.set_panel(exact_.panel(block));
    int num_passed = 0;
    for (int q = 0; q < num_queries_; q += kTile) {
      exact_.prefetch(next_block, q, kTile, num_queries_);
      unsigned passed[kTile] = {};
      unsigned any_passed = 0;
      bound_.for_keys(q, [&](int i, int lane, Ints keys) {
        passed[i] |= at_most(keys, largest_keys_[q + i]) << lane;
        any_passed |= passed[i];
      });
      if (!any_passed) continue;
      for (int i = 0; i < kTile; ++i) num_passed += hold(q + i, exact_.slots(block), passed[i]);
    }
    return num_passed;
  }

  // Measures the rows that are waiting, and reads the queries' limits again.
  void flush() {
    for (int q = 0; q < num_queries_; ++q) flush(q);
  }

  void drop_waiting_rows() { std::fill_n(num_waiting_, kBatch, 0); }

 private:
  // Offers a query ever more of its best rows, until it has had all that its limit lets pass.
  bool seed_query(int q, const int32_t* keys, int num_rows, int& allowance) {
    Reservoir<T>& reservoir = *queries_[q].reservoir;
    int num_offered = 0;
    int32_t offered_up_to = -1;
    int32_t largest_key = bound_.largest_key(reservoir.limit());
    while (offered_up_to < largest_key) {
      int32_t up_to = largest_key;
      if (largest_key == Bound::kNoBound) {
        int32_t guess = quantile(keys, num_rows, std::max(expected_seeds_, 2 * num_offered));
        if (guess > offered_up_to) up_to = guess;  // Otherwise those rows were only padding.
      }
      for (int first = 0; first < num_rows; first += kRowsPerMask) {
        int count = std::min(kRowsPerMask, num_rows - first);
        uint64_t rows = keys_between(keys + first, count, offered_up_to, up_to);
        num_offered += hold(q, &seed_slots_[first], rows);
        if (num_offered > allowance) return false;
      }
      flush(q);
      reservoir.tighten();
      offered_up_to = up_to;
      largest_key = bound_.largest_key(reservoir.limit());
    }
    allowance -= num_offered;
    largest_keys_[q] = largest_key;

    // The next query probably needs about as many, and a few more cost less than a second round.
    int64_t with_spare = reservoir.size() + reservoir.size() / 8 + 2;
    expected_seeds_ = int(round_up(std::min<int64_t>(with_spare, kMaxSeeds), kBlock));
    return true;
  }

  // Returns a bit for each key with `low < key <= high`.
  static OPTLIK_INLINE uint64_t keys_between(const int32_t* keys, int count, int32_t low,
                                             int32_t high) {
    uint64_t bits = 0;
    OPTLIK_UNROLL
    for (int i = 0; i < kRowsPerMask; i += kInts) {
      if (i >= count) break;
      Ints some = load<Ints>(keys + i);
      bits |= uint64_t(at_most(some, high) & ~at_most(some, low)) << i;
    }
    return bits;
  }

  // Returns a key up to which there are a little under `wanted` rows, unless they tie. The best
  // rows mostly fall in different buckets, so the buckets' minima can stand for all the keys.
  OPTLIK_NOINLINE int32_t quantile(const int32_t* keys, int num_rows, int wanted) {
    if (wanted >= num_rows) return Bound::kNoBound;
    int num_buckets = std::min(kBucketsPerRow * wanted, num_rows) / kBlock * kBlock;
    minima_.resize(num_buckets / kInts);
    Ints least = load<Ints>(keys);
    Ints largest{};
    for (int first = 0; first < num_buckets; first += kInts) {
      Ints minima = load<Ints>(keys + first);
      for (int i = first + num_buckets; i < num_rows; i += num_buckets) {
        minima = smaller(minima, load<Ints>(keys + i));
      }
      minima_[first / kInts] = minima;
      least = smaller(least, minima);
      largest = larger(largest, minima);
    }

    // Rows that share a bucket count once, so a fifth fewer minima are enough. Nor need the
    // bisection meet that number exactly.
    int enough = wanted - wanted / 5;
    int nearly_enough = enough - enough / 16;
    int32_t low = least_lane<int32_t>(least) - 1;
    int32_t high = largest_lane<int32_t>(largest);
    while (high - low > 1) {
      int32_t probe = low + (high - low) / 2;
      Ints counts{};
      for (Ints minima : minima_) counts -= minima <= probe;  // A true lane is -1.
      int count = sum_of_lanes<int32_t>(counts);
      if (count >= nearly_enough && count <= enough) return probe;
      if (count < enough) {
        low = probe;
      } else {
        high = probe;
      }
    }
    return high;
  }

  // Makes the rows whose bits are set wait for a query, and returns how many they are.
  OPTLIK_INLINE int hold(int q, const int32_t* slots, uint64_t bits) {
    int count = 0;
    for (; bits; bits = without_lowest_bit(bits)) {
      int32_t row = slots[lowest_bit(bits)];
      if (row < 0) continue;
      prefetch_row(row);
      waiting_rows_[q][num_waiting_[q]] = row;
      ++num_waiting_[q];
      ++count;
      if (num_waiting_[q] == kBlock) flush(q);
    }
    return count;
  }

  OPTLIK_INLINE void prefetch_row(int32_t row) const {
    constexpr int64_t kLine = kCacheLineBytes / sizeof(T);
    prefetch_for_later(problem_.point(row), std::min(problem_.width, kPrefetchedLines * kLine));
  }

  OPTLIK_NOINLINE void flush(int q) {
    if (num_waiting_[q] > 0) exact_.offer_rows(waiting_rows_[q], num_waiting_[q], queries_[q]);
    num_waiting_[q] = 0;
    largest_keys_[q] = bound_.largest_key(queries_[q].reservoir->limit());
  }

  const Problem<T>& problem_;
  Bound bound_;
  ExactDistances<T>& exact_;

  const Query<T>* queries_ = nullptr;
  int num_queries_ = 0;
  int32_t largest_keys_[kBatch];
  int32_t waiting_rows_[kBatch][kBlock];
  int num_waiting_[kBatch];

  int expected_seeds_ = kBlock;
  std::vector<int32_t> seed_keys_;  // [queries, rows]
  std::vector<int32_t> seed_slots_;
  std::vector<Ints> minima_;
};

}  // namespace optlik
