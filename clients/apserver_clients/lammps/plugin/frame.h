// All atoms at one moment, in the order of their IDs.
#pragma once

#include <cstdint>
#include <vector>

#include "geometry.h"

namespace apserver {

// The number of an atom that the server does not see: its type is NULL, or it is excluded.
constexpr int32_t UNSEEN = 0;
// The origin of an atom that the earlier structure does not have.
constexpr int32_t NEW_ATOM = -1;

// For each atom, its index in an earlier structure, or NEW_ATOM.
using Origins = std::vector<int32_t>;

struct Frame {
    std::vector<int64_t> ids;      // ascending; a reference structure has none
    std::vector<int32_t> numbers;  // atomic numbers, or UNSEEN
    std::vector<Vector> positions;
    Matrix cell{};
    Vector corner{};  // of the box
    Periodicity pbc{};

    size_t size() const { return numbers.size(); }

    Frame seen() const {
        Frame part{{}, {}, {}, cell, corner, pbc};
        for (size_t i = 0; i < size(); ++i) {
            if (numbers[i] == UNSEEN) continue;
            part.ids.push_back(ids[i]);
            part.numbers.push_back(numbers[i]);
            part.positions.push_back(positions[i]);
        }
        return part;
    }
};

}  // namespace apserver
