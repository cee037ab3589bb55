// Turns the rows that the ranks send, in any order, into a frame.
#pragma once

#include "frame.h"
#include "ranks.h"

namespace apserver {

constexpr int LABEL_ROW = 2;  // ID, atomic number

class Roster {
  public:
    // Sets the IDs and numbers of `frame`. It sorts only if the IDs come in another order.
    void read_labels(const Rows& labels);
    // Takes rows of x, y and z, in the order of the latest labels.
    void read_positions(const double* rows);

    // Returns the index in `frame` of an ID, or -1.
    int32_t find(int64_t id) const;

    Frame frame;
    std::vector<int32_t> row_of;  // each atom of `frame`
};

}  // namespace apserver
