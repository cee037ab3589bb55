// Finds which of many points is at a given place.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "frame.h"

namespace apserver {

class Places {
  public:
    static constexpr double NEAR = 0.5;  // Å

    // Both arguments must outlive it.
    Places(const std::vector<Vector>& points, const Basis& basis);

    // Returns the index of the nearest point within NEAR, or NEW_ATOM.
    int32_t nearest(const Vector& place) const;

  private:
    using Bin = std::array<int64_t, 3>;

    Bin bin_of(const Vector& fractions) const;

    const std::vector<Vector>& points;
    const Basis& basis;
    Vector reach, bins;  // along each lattice vector: NEAR as a fraction, and the bins in a cell
    std::vector<std::pair<Bin, int32_t>> sorted;
};

}  // namespace apserver
