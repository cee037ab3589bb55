// Turns the rows that the ranks send, in any order, into a frame.
#pragma once

#include "frame.h"
#include "ranks.h"

namespace apserver {

constexpr int ATOM_ROW = 5;   // ID, atomic number, x, y, z
constexpr int GHOST_ROW = 4;  // ID, x, y, z

class Roster {
  public:
    // Sets the atoms of `frame`. It sorts only if the IDs come in another order than last time.
    void read(const Rows& atoms);

    // Sets the cell of `frame` to the one that the ghosts are images in. To take derivatives by
    // strain, LAMMPS deforms atoms and ghosts, and leaves the box as it is.
    void fit_cell(const Rows& ghosts);

    // Returns the index in `frame` of an ID, or -1.
    int32_t find(int64_t id) const;

    Frame frame;
    std::vector<int32_t> row_of;  // each atom of `frame`
};

}  // namespace apserver
